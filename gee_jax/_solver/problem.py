"""The numbers that pose one trajectory's problem.

Times are elapsed, |t − t0|, unless they are called true. That keeps their precision when t0 is far
from zero, and makes a backward solve the same as a forward one.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from gee_jax._solver.arrays import Array, Arrays, at_least, at_most, with_derivative_of

Settings = TypeVar("Settings")

# A solve without an end counts as being this many times as long as it has run.
_ENDLESS_REACH = 10.0


def endless_span(dtype: DTypeLike) -> float:
    """What stands for an infinite span. Its square is still finite."""
    return 2.0 ** (jnp.finfo(dtype).maxexp // 2 - 4)


class Direction(NamedTuple):
    """The probe of a solve that is differentiated; see `derivatives/probe.py`.

    Attributes:
        y0, params: The direction of its derivative; None where that is zero.
        active, scale: Whether it limits the steps, and a further factor on its tolerance.
        limit: The most attempts, where that is fewer than the plan's.
        delay: How far it moves the times of impulses; None if they are not in question.
    """

    y0: list[Array | None]
    params: list[Array | None]
    active: Array
    scale: Array
    limit: Array
    delay: Array | None = None


class Mass(NamedTuple):
    """matrix·y' = mixing·f, over the real and then the imaginary parts of y.

    Attributes:
        algebraic: Which rows of the matrix are zero. The others are independent.
        mixing: None for the identity.
    """

    matrix: Array
    algebraic: Array
    mixing: Array | None


class Schedule(NamedTuple):
    """The sorted times of impulses. `order` holds their numbers, unless they came sorted."""

    times: Array
    order: Array | None


class Problem(NamedTuple, Generic[Settings]):
    """A trajectory's inputs.

    Attributes:
        fault: The status code of an input found invalid, or 0. A faulty problem takes no step.
        t0, t1: True times.
        span, direction: |t1 − t0|, and its sign.
        params: The arrays that the user's functions read.
        control: The controller's settings.
        saves: The sorted times to save at.
        effort: About how many steps will be attempted, where an earlier solve has shown that.
    """

    fault: Array
    t0: Array
    t1: Array
    span: Array
    direction: Array
    y0: Arrays
    error0: Arrays
    params: Arrays
    control: Settings
    saves: Array | None = None
    effort: Array | None = None
    probe: Direction | None = None
    mass: Mass | None = None
    impulses: Schedule | None = None

    @property
    def is_endless(self) -> Array:
        """Whether t1 is infinite."""
        return self.span >= endless_span(self.span.dtype)

    def reach(self, elapsed: ArrayLike) -> Array:
        """The scale of time for rules that speak of a share of the span, which may have no end."""
        return jnp.where(self.is_endless, _ENDLESS_REACH * elapsed, self.span)

    def true_time(self, elapsed: Array) -> Array:
        """The time t after `elapsed`."""
        return self.t0 + self.direction * elapsed

    def time_in_span(self, elapsed: Array) -> Array:
        """The same, kept from rounding out of the span."""
        low, high = jnp.minimum(self.t0, self.t1), jnp.maximum(self.t0, self.t1)
        return clipped(self.true_time(elapsed), low, high)


def clipped(t: Array, low: Array, high: Array) -> Array:
    """t within bounds that only rounding can make it pass, so that its derivative stays."""
    return with_derivative_of(at_most(at_least(t, low), high), t)


class Halt(NamedTuple):
    """A time that no step may pass. Until then, f sees no true time outside `window`."""

    time: Array
    window: tuple[Array, Array] | None


class Interval(NamedTuple):
    """A step from `start` to `end`, of length `size`. f sees no true time outside `window`."""

    start: Array
    end: Array
    size: Array
    window: tuple[Array, Array] | None = None


def halted(interval: Interval, halt: Halt | None) -> Interval:
    """The interval, cut short at a halt."""
    if halt is None:
        return interval
    end = jnp.where(halt.time <= interval.end, halt.time, interval.end)
    return interval._replace(end=end, size=end - interval.start)
