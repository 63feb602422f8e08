"""What the solver returns for one trajectory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gee_jax._solver.arrays import Array, Arrays, Shape
from gee_jax._solver.plan import Plan


class Sample(NamedTuple):
    """Values and their errors."""

    ys: Arrays
    errors: Arrays


class Piece(NamedTuple):
    """One step's interpolant: its two ends, and the stepper's coefficients for what is between."""

    start: Array
    end: Array
    before: Sample
    after: Sample
    coefficients: list[Arrays]


class StepRecord(NamedTuple):
    """What is kept of each step. `aim` is its end, where a crossing may cut it short at `time`."""

    time: Array
    aim: Array | None
    sample: Sample | None
    piece: Piece | None


class Records(NamedTuple):
    """What is saved along the way, with a leading axis of slots. Unused slots hold NaN."""

    times: Sample | None
    steps: StepRecord | None
    crossings: "Crossed | None"


class Crossing(NamedTuple):
    """An event: the error of its time, the state there, and that state's error at the event."""

    time_error: Array
    state: Sample


class Crossed(NamedTuple):
    """A crossing after which the solve went on. `event` is a float, as all records are."""

    time: Array
    event: Array
    crossing: Crossing


class Taken(NamedTuple):
    """A step, and the crossing that may have cut it short."""

    piece: Piece
    crossed: Crossed | None


class End(NamedTuple):
    """Where a trajectory ended."""

    time: Array
    sample: Sample
    crossing: Crossing | None


class Advice(NamedTuple):
    """What a derivative needs besides to repeat `GlobalTol`'s last pass."""

    seed_atol: Arrays
    probe_scale: Array


class Report(NamedTuple):
    """How it went.

    Attributes:
        event: The event that ended the solve, or -1.
        steps, rejected, evals, passes: Totals over all passes.
        last_steps, last_attempts, last_evals: Counts of the last pass.
        held_back: Those of its steps that stability limited.
        crossings: How many it recorded.
        unlocated: The jumps in f that its steps crossed, if it is differentiated.
        scale, refinement, dt_max: The last pass's settings; see `Tolerance`.
    """

    code: Array
    event: Array
    steps: Array
    rejected: Array
    evals: Array
    passes: Array
    last_steps: Array
    last_attempts: Array
    last_evals: Array
    held_back: Array
    crossings: Array
    unlocated: Array
    scale: Array
    refinement: Array
    dt_max: Array
    advice: Advice | None


class Outputs(NamedTuple):
    """All but `report` is differentiable."""

    end: End
    records: Records
    report: Report


def output_shapes(plan: Plan) -> Outputs:
    """The outputs, with a shape and dtype in place of each array."""

    def times(*slots: int) -> Array:
        return Shape(slots, plan.time_dtype)  # type: ignore[return-value]

    def like(leaves: Sequence[Shape], *slots: int) -> Arrays:
        return [Shape((*slots, *leaf.shape), leaf.dtype) for leaf in leaves]  # type: ignore[misc]

    def sample(leaves: Sequence[Shape], *slots: int) -> Sample:
        return Sample(like(leaves, *slots), like(leaves, *slots))

    n, piece, steps = plan.slots, None, None
    if plan.dense:
        coefficients = [like(plan.state, n) for _ in range(plan.stepper.coefficient_count)]
        ends = (sample(plan.state, n), sample(plan.state, n))
        piece = Piece(times(n), times(n), *ends, coefficients)
    if n:
        steps = StepRecord(
            times(n),
            times(n) if plan.crossings else None,
            sample(plan.saved, n) if plan.save_steps else None,
            piece,
        )
    crossing = Crossing(times(), sample(plan.state)) if plan.event else None
    m = plan.crossings
    crossed = Crossed(times(m), times(m), Crossing(times(m), sample(plan.state, m))) if m else None
    reals = [Shape(leaf.shape, np.finfo(leaf.dtype).dtype) for leaf in plan.state]
    counts: list[Any] = [Shape((), np.int32)] * Report._fields.index("scale")
    return Outputs(
        End(times(), sample(plan.saved), crossing),
        Records(sample(plan.saved, plan.save_times) if plan.save_times else None, steps, crossed),
        Report(
            *counts,
            times(),
            times(),
            times(),
            Advice(like(reals), times()) if plan.advises else None,
        ),  # type: ignore[arg-type, call-arg]
    )
