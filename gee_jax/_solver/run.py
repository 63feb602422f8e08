"""The state of one trajectory under way."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, look_up
from gee_jax._solver.results import Piece, Sample

# The status code of a trajectory that has not ended.
RUNNING = np.int32(-1)
# ε counts as being as large as the solution from this share of y's peak: no digit of y is left.
LARGE_SHARE = 0.5

Memory = TypeVar("Memory")


class Point(NamedTuple):
    """The differentiable part of a run. `last_step` is kept where an event may lie in it."""

    time: Array
    state: Sample
    reused: list[Arrays]
    last_step: Piece | None


class Cursor(NamedTuple):
    """The next time in a table, and its slot. The time is infinite after the last."""

    slot: Array
    time: Array


def cursor_at(times: Array, slot: Array) -> Cursor:
    """That of a slot in a table of times."""
    return Cursor(slot, jnp.where(slot < len(times), look_up(times, slot), jnp.inf))


class Lookout(NamedTuple):
    """The event functions' values now; or, once one has crossed, just before it did.

    Attributes:
        band: What rounding leaves of a value that is zero at t0.
        low, high: The fractions of the last step between which the crossing lies.
        due: Which functions are past zero already, as after an impulse; None if none can be.
    """

    gaps: Array
    band: Array
    low: Array
    high: Array
    due: Array | None


class Root(NamedTuple):
    """Whether an event function crossed zero in the last step, which it is, and where.

    Attributes:
        at_edge: Whether it lies at the edge of f's domain, which no step can cross.
        companion_first: Whether y + ε is the one that has reached that edge.
        forced: Whether it was due, so that its time is the step's and no root.
    """

    happened: Array
    event: Array
    fraction: Array
    at_edge: Array
    companion_first: Array
    forced: Array


class Tally(NamedTuple):
    """The crossings so far.

    Attributes:
        counts: Those of each event.
        quiet_until: For each function, the time before which another would mean that they pile up.
        doubt: The largest error of a reset's time, over its distance from an output.
    """

    counts: Array
    quiet_until: Array
    doubt: Array

    @property
    def total(self) -> Array:
        """Those of all events."""
        return self.counts.sum(dtype=jnp.int32)


class Switch(NamedTuple):
    """f's next switch in time, after `passed` others. Its `time` is infinite if there is none.

    Attributes:
        remainder: What rounding took from that time. A narrow pulse needs it.
        entry, anchor: True times, between which f is on the branch that leads to it.
        which: Which of the switches it is; -1 for a stop that only bounds the search.
        abandoned: Whether there were too many, so that no more are looked for.
    """

    time: Array
    remainder: Array
    entry: Array
    anchor: Array
    which: Array
    passed: Array
    abandoned: Array


class Agenda(NamedTuple):
    """The next impulse, f's next switch, and the remainder of one just landed on."""

    impulse: Cursor | None
    switch: Switch | None
    remainder: Array | None


class Jump(NamedTuple):
    """How the last attempt ended: at a crossing that `goes_on`, an impulse, a switch or a stop."""

    root: Root | None
    goes_on: Array
    impulse: Array
    switch: Array
    stop: Array

    @property
    def any(self) -> Array:
        """Whether y or f may have jumped."""
        return self.goes_on | self.impulse | self.switch | self.stop


class Probe(NamedTuple):
    """The derivative of a point along a `Direction`.

    Attributes:
        error, local: Its largest ε in the user's tolerances, and its largest signal in its own.
    """

    state: Sample
    reused: list[Arrays]
    error: Array
    local: Array


class Run(NamedTuple, Generic[Memory]):
    """One pass over the span. A field that the plan does not need is None.

    Attributes:
        steps, rejected: The attempts that were accepted, and those that were tried again.
        peak, peak_error: The largest |y| and |ε| so far.
        memory: The controller's own.
        interpolated: In how many steps the interpolant was computed.
        watch: What the rule for passes notes along the way.
        saved_until: The last time that may be saved yet. One at a jump waits for the new state.
        unlocated: The jumps in f that steps have crossed, where those are watched for.
    """

    point: Point
    code: Array
    steps: Array
    rejected: Array
    peak: Array
    peak_error: Array
    memory: Memory
    cursor: Cursor | None
    interpolated: Array | None
    lookout: Lookout | None
    probe: Probe | None
    watch: Any
    agenda: Agenda | None
    jump: Jump | None
    tally: Tally | None
    saved_until: Array | None
    unlocated: Array | None

    def has_passed(self, time: Array) -> Array:
        """Whether a save time is due."""
        return time <= (self.point.time if self.saved_until is None else self.saved_until)

    @property
    def running(self) -> Array:
        """Whether there are more steps to take."""
        return lax.eq(self.code, RUNNING)

    @property
    def attempts(self) -> Array:
        """Steps accepted and rejected."""
        return lax.add(self.steps, self.rejected)
