"""Stops: times at which the user says that f jumps. f is called on one side of them at a time."""

from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, count_up_to, look_up
from gee_jax._solver.core.problem import Breakpoint, Problem


def next_stop(problem: Problem[Any], now: Array) -> Breakpoint | None:
    """The first stop after the elapsed time `now`, which is infinite if none lies before t1.

    Its window lies strictly between that stop and the one before.
    """
    if (stops := problem.stops) is None:
        return None
    passed = count_up_to(stops.times, now)
    time = look_up(stops.times, passed)
    behind, ahead = (look_up(stops.true_times, passed + i) for i in (0, 1))
    return Breakpoint(
        jnp.where((passed < len(stops.times)) & (time < problem.span), time, jnp.inf),
        (_just_above(jnp.minimum(behind, ahead)), -_just_above(-jnp.maximum(behind, ahead))),
    )


def lands_on_stop(problem: Problem[Any], start: Array, end: Array) -> Array:
    """Whether the step from `start` to `end` has reached a stop."""
    if problem.stops is None:
        return jnp.array(False)
    return count_up_to(problem.stops.times, end) > count_up_to(problem.stops.times, start)


def _just_above(t: Array) -> Array:
    info = jnp.finfo(t.dtype)
    return jnp.where(jnp.isfinite(t), t + jnp.maximum(abs(t) * info.eps, info.tiny), t)
