"""The solution and its error: at a point in time, across a step, and over a pass so far."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, added, look_up

# The status code of a trajectory that has not ended.
RUNNING = np.int32(-1)
# A value has no correct digit once ε is this share of it.
NO_DIGITS = 0.1
# ε counts as being as large as the solution from this share of y's peak.
LARGE_ERROR_SHARE = 0.5


class Sample(NamedTuple):
    """Values y, and the estimates ε of their errors."""

    ys: Arrays
    errors: Arrays

    @property
    def companion(self) -> Arrays:
        """The more accurate solution y + ε."""
        return added(self.ys, self.errors)


class Piece(NamedTuple):
    """One step's piece of the piecewise polynomial that interpolates the solution.

    Attributes:
        start, end: The elapsed times at the ends of the step.
        before, after: The states at those times.
        coefficients: The stepper's coefficients for the values in between.
    """

    start: Array
    end: Array
    before: Sample
    after: Sample
    coefficients: list[Arrays]

    def time_at(self, fraction: Array) -> Array:
        """The elapsed time at a fraction of the step."""
        return self.start + fraction * (self.end - self.start)

    def fraction_at(self, elapsed: Array) -> Array:
        """The fraction of the step at an elapsed time; 1 if the step has no length."""
        length = self.end - self.start
        return jnp.where(length > 0, (elapsed - self.start) / jnp.where(length > 0, length, 1), 1)


class Point(NamedTuple):
    """Where a trajectory stands. This is all of a run that derivatives flow through.

    Attributes:
        time: The elapsed time.
        state: y and ε at that time.
        reused: The slopes that the next step takes over from the last ("first same as last").
        last_step: The piece that led here. It is kept only if an event may lie within it.
    """

    time: Array
    state: Sample
    reused: list[Arrays]
    last_step: Piece | None


class Progress(NamedTuple):
    """How far a pass has come. Every part of the solver may read this.

    Attributes:
        point: The end of the last accepted step.
        code: `RUNNING`, or the status code with which the loop ended.
        steps, rejected: The numbers of attempts that were accepted, and that were rejected.
        peak, peak_error: The largest |y| and the largest |ε| so far.
    """

    point: Point
    code: Array
    steps: Array
    rejected: Array
    peak: Array
    peak_error: Array

    @property
    def running(self) -> Array:
        """Whether there are more steps to take."""
        return lax.eq(self.code, RUNNING)

    @property
    def attempts(self) -> Array:
        """The number of steps, accepted or rejected."""
        return lax.add(self.steps, self.rejected)


class Cursor(NamedTuple):
    """A position in a sorted table of times, and the time there, which is infinite past the end."""

    slot: Array
    time: Array


def cursor_at(times: Array, slot: Array) -> Cursor:
    """The cursor for one slot of a table of times."""
    return Cursor(slot, jnp.where(slot < len(times), look_up(times, slot), jnp.inf))
