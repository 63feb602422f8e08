"""The state of one trajectory under way."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays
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
    """The next save time, and its slot. The time is infinite after the last."""

    slot: Array
    time: Array


class Lookout(NamedTuple):
    """The event functions' values now; or, once one has crossed, just before it did.

    Attributes:
        band: What rounding leaves of a value that is zero at t0.
        low, high: The fractions of the last step between which the crossing lies.
    """

    gaps: Array
    band: Array
    low: Array
    high: Array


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

    @property
    def running(self) -> Array:
        """Whether there are more steps to take."""
        return lax.eq(self.code, RUNNING)

    @property
    def attempts(self) -> Array:
        """Steps accepted and rejected."""
        return lax.add(self.steps, self.rejected)
