"""What the solver returns for one trajectory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, Shape, Tree
from gee_jax._solver.core.state import Piece, Sample
from gee_jax._solver.jumps.events.crossings import CrossingRecord
from gee_jax._solver.jumps.events.location import AtEvent
from gee_jax._solver.plan import Plan


class StepRecord(NamedTuple):
    """What is saved of a step.

    Attributes:
        time: The elapsed time that the step has reached.
        full_end: Where it would have ended, if a crossing may have cut it short.
        sample: What is saved of the state at `time`, if steps are saved.
        piece: The step's interpolant, for dense output.
    """

    time: Array
    full_end: Array | None
    sample: Sample | None
    piece: Piece | None


class Records(NamedTuple):
    """What is saved along the way. Each array has a leading axis of slots; unused ones are NaN."""

    times: Sample | None
    steps: StepRecord | None
    crossings: CrossingRecord | None


class End(NamedTuple):
    """The time at which a trajectory ended, what is saved there, and any event that ended it."""

    time: Array
    sample: Sample
    at_event: AtEvent | None


class PassSettings(NamedTuple):
    """What a derivative needs to repeat the last pass of `GlobalTol`.

    The first four are fields of that pass's `Tolerance`. The last is a factor on the probe's.
    """

    scale: Array
    refinement: Array
    dt_max: Array
    pass_atol: Arrays
    probe_scale: Array


class Report(NamedTuple):
    """The status and the counts of a solve.

    Attributes:
        code: The status code.
        event: The index of the event function that ended the solve, or -1.
        steps, rejected, evals, passes: Totals over all passes.
        last_steps, last_attempts, last_evals: Counts of the last pass alone.
        held_back: How many steps of that pass were limited by stability.
        crossings: How many crossings it recorded.
        unlocated: How many jumps in f its steps crossed, if it is differentiated.
        coincidences: How many places it met that may lack a derivative, if it is differentiated.
        settings: The settings of the last pass, if the plan asks for them.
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
    coincidences: Array | None
    settings: PassSettings | None


class Outputs(NamedTuple):
    """All results of a solve. `end` and `records` have derivatives, and `report` has none."""

    end: End
    records: Records
    report: Report


def output_shapes(plan: Plan) -> Outputs:
    """The outputs, with a shape and dtype in place of each array."""
    model, saving = plan.model, plan.saving

    def times(*slots: int) -> Any:
        return Shape(slots, model.time_dtype)

    def like(leaves: Sequence[Shape], *slots: int) -> list[Any]:
        return [Shape((*slots, *leaf.shape), leaf.dtype) for leaf in leaves]

    def sample(leaves: Sequence[Shape], *slots: int) -> Sample:
        return Sample(like(leaves, *slots), like(leaves, *slots))

    def at_event(*slots: int) -> AtEvent:
        return AtEvent(times(*slots), sample(model.state, *slots))

    n, m, piece, steps, settings = saving.slots, model.max_crossings, None, None, None
    if saving.dense:
        coefficients = [like(model.state, n) for _ in range(plan.stepper.info.coefficient_count)]
        ends = (sample(model.state, n), sample(model.state, n))
        piece = Piece(times(n), times(n), *ends, coefficients)
    if n:
        at_ends = sample(model.saved, n) if saving.steps else None
        steps = StepRecord(times(n), times(n) if m else None, at_ends, piece)
    if saving.settings:
        atols = like([Shape(leaf.shape, np.finfo(leaf.dtype).dtype) for leaf in model.state])
        settings = PassSettings(times(), times(), times(), atols, times())
    counts: dict[str, Any] = dict.fromkeys(Report._fields, Shape((), np.int32))
    if not model.has_coincidences:
        counts["coincidences"] = None
    return Outputs(
        End(times(), sample(model.saved), at_event() if model.events else None),
        Records(
            sample(model.saved, saving.times) if saving.times else None,
            steps,
            CrossingRecord(times(m), times(m), at_event(m)) if m else None,
        ),
        Report(**counts)._replace(settings=settings),
    )


def blank(shapes: Tree) -> Tree:
    """Arrays of these shapes that hold nothing yet: NaN, or 0 for counts."""
    return jax.tree.map(
        lambda s: lax.full(s.shape, 0 if s.dtype.kind == "i" else jnp.nan, s.dtype), shapes
    )
