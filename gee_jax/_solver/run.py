"""The state of one trajectory under way."""

from typing import Generic, NamedTuple, TypeVar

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
    """The differentiable part of a run. `event_step` is the step in which an event happened."""

    time: Array
    state: Sample
    reused: list[Arrays]
    event_step: Piece | None


class Cursor(NamedTuple):
    """The next save time, and its slot. The time is infinite after the last."""

    slot: Array
    time: Array


class Run(NamedTuple, Generic[Memory]):
    """One pass over the span. A field that the plan does not need is None.

    Attributes:
        steps, rejected: The attempts that were accepted, and those that were tried again.
        peak, peak_error: The largest |y| and |ε| so far.
        memory: The controller's own.
        interpolated: In how many steps the interpolant was computed.
        gaps: The event functions' values at the start of the last step.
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
    gaps: Arrays | None

    @property
    def running(self) -> Array:
        """Whether there are more steps to take."""
        return lax.eq(self.code, RUNNING)

    @property
    def attempts(self) -> Array:
        """Steps accepted and rejected."""
        return lax.add(self.steps, self.rejected)
