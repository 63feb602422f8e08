"""What goes into the solver and what comes out: the static plan, the inputs and the outputs.

Every array of `Inputs` and `Outputs` has a leading axis of trajectories; in `Inputs`, a length of 1
means that all share the value. Times are elapsed: |t − t0|, which keeps its precision when t0 is
far from zero.
"""

import dataclasses
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._engine.program import Program
from gee_jax._methods.schedule import Schedule, schedule
from gee_jax._methods.tableau import Tableau

Array = jax.Array
Arrays = list[jax.Array]


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """All that is fixed at compile time.

    Attributes:
        count: The number of steps, where it is known.
        slots: How many steps can be recorded; 0 records none.
        save_steps: Whether each step's state is recorded, and not only its time.
        directions: For each event, the sign of the crossings that count, or 0 for both.
    """

    method: Tableau
    control: Literal["fixed", "grid", "local", "global"]
    f: Program
    max_steps: int = 0
    count: int | None = None
    signal: str = "embedded"
    has_stops: bool = False
    save_times: int = 0
    slots: int = 0
    save_steps: bool = False
    dense: bool = False
    save_fn: Program | None = None
    event: Program | None = None
    directions: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return f"Plan({self.method.name}, {self.control})"

    @property
    def adaptive(self) -> bool:
        """Whether a controller chooses the steps."""
        return self.control in ("local", "global")

    @property
    def interpolates(self) -> bool:
        """Whether anything needs values between steps."""
        return bool(self.save_times or self.dense or self.event)

    @property
    def state(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shape and dtype of each leaf of y."""
        return self.f.outputs

    @property
    def saved(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The shape and dtype of each leaf that is saved."""
        return (self.save_fn or self.f).outputs

    @property
    def time_dtype(self) -> np.dtype:
        """The widest real dtype in the state."""
        return time_dtype(self.state)

    @property
    def resolution(self) -> float:
        """The spacing of numbers near 1, in the state's narrowest dtype."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.state)

    @cached_property
    def schedule(self) -> Schedule:
        """The stages to evaluate. A slope from before a discontinuity is no use after it."""
        rows = []
        if self.adaptive and self.signal == "embedded":
            rows.append(np.asarray(self.method.embedded))
        if self.interpolates:
            rows += self.method.interpolant
        return schedule(self.method.exact, *rows, reuse=not self.has_stops)


def time_dtype(leaves: Any) -> np.dtype:
    """The dtype of t for a state with these leaves."""
    return max((jnp.finfo(leaf.dtype).dtype for leaf in leaves), key=lambda d: d.itemsize)


class Spacing(NamedTuple):
    """`n` steps of size `dt`, but for the last, which is `last` long. A grid has no `dt`."""

    n: Array
    dt: Array | None = None
    last: Array | None = None


class Tolerance(NamedTuple):
    """An adaptive controller's settings. A pass multiplies the tolerances by `scale`."""

    rtol: Arrays
    atol: Arrays
    dt0: Array | None
    dt_min: Array
    dt_max: Array
    scale: Array


class Setting(NamedTuple):
    """A trajectory's problem. `fault` is the status code of an input found invalid, or 0."""

    fault: Array
    t0: Array
    t1: Array
    span: Array
    direction: Array
    y0: Arrays
    error0: Arrays
    params: Arrays
    control: Any


class Tables(NamedTuple):
    """Sorted times, a row a trajectory.

    `marks` are a grid's points, or the stops; `walls` are the stops as true times, between
    infinities. `script` dictates an adaptive solve's steps, to repeat them exactly.
    """

    saves: Any = None
    marks: Any = None
    walls: Any = None
    script: Any = None


class Inputs(NamedTuple):
    """`effort` is about how many steps each trajectory will attempt, where that is known."""

    setting: Setting
    tables: Tables
    effort: Array | None = None


class Sample(NamedTuple):
    """Values and their errors."""

    ys: Arrays
    errors: Arrays


class Piece(NamedTuple):
    """One step's interpolant; see `gee_jax._methods.interpolant`."""

    start: Array
    end: Array
    before: Sample
    after: Sample
    bubble: list[Arrays]


class StepRecord(NamedTuple):
    """What is kept of each step."""

    time: Array
    sample: Sample | None
    piece: Piece | None


class Records(NamedTuple):
    """What is saved along the way, with an axis of slots after that of trajectories."""

    times: Sample | None
    steps: StepRecord | None


class Crossing(NamedTuple):
    """An event: the error of its time, the state there, and that state's error at the event."""

    time_error: Array
    state: Sample


class End(NamedTuple):
    """Where a trajectory ended."""

    time: Array
    sample: Sample
    crossing: Crossing | None


class Report(NamedTuple):
    """How it went. `steps` to `rough` are totals; the rest describe the last pass.

    `rough` counts the passes that met what may be a jump or a kink in f.
    """

    code: Array
    event: Array
    steps: Array
    rejected: Array
    evals: Array
    passes: Array
    rough: Array
    last_steps: Array
    last_attempts: Array
    last_evals: Array
    peak: Array
    longest: Array
    scale: Array
    dt_max: Array


class Outputs(NamedTuple):
    """All but `report` is differentiable."""

    end: End
    records: Records
    report: Report


def blank_outputs(plan: Plan, size: int) -> Outputs:
    """The outputs of `size` trajectories that have reached nothing."""

    def times(*slots: int) -> Array:
        return jnp.full((size, *slots), jnp.nan, plan.time_dtype)

    def blank(leaves: Any, *slots: int) -> Arrays:
        return [jnp.full((size, *slots, *leaf.shape), jnp.nan, leaf.dtype) for leaf in leaves]

    def sample(leaves: Any, *slots: int) -> Sample:
        return Sample(blank(leaves, *slots), blank(leaves, *slots))

    n, piece, steps = plan.slots, None, None
    if plan.dense:
        bubble = [blank(plan.state, n) for _ in plan.method.interpolant.weights]
        piece = Piece(times(n), times(n), sample(plan.state, n), sample(plan.state, n), bubble)
    if n:
        steps = StepRecord(times(n), sample(plan.saved, n) if plan.save_steps else None, piece)
    crossing = Crossing(times(), sample(plan.state)) if plan.event else None
    return Outputs(
        End(times(), sample(plan.saved), crossing),
        Records(sample(plan.saved, plan.save_times) if plan.save_times else None, steps),
        Report(*[jnp.zeros(size, jnp.int32)] * 10, *[times()] * 4),
    )
