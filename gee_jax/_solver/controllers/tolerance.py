"""An adaptive controller's settings, and the limits that they put on a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gee_jax._solver.arrays import Array, Arrays, at_least, count_up_to, largest, look_up, scaled
from gee_jax._solver.problem import Halt, Interval, Problem, halted
from gee_jax._solver.system import System

# Rounding is folded into ε, so a tolerance keeps its meaning down to this share of the resolution.
TIGHTEST_RTOL = 1 / 64
# A step of fewer units in the last place of the time no longer moves the stages' times apart.
_FEWEST_TICKS = 4
# Within this many spans of zero, t is about as finely resolved as the elapsed time itself.
_NEAR_ZERO = 4
# An atol above this speaks of large numbers, and not of few digits.
_LOOSEST_SHARE = 1e-3


class Stops(NamedTuple):
    """The sorted times at which f jumps. `true_times` has an infinity at each end."""

    times: Array
    true_times: Array


class Tolerance(NamedTuple):
    """The settings of adaptive steps.

    Attributes:
        scale: A pass's factor on `rtol` and `atol`.
        refinement: Its factor on the steps that are limited by anything else.
        taken: The ends of an earlier solve's steps, to repeat them exactly.
        seed_atol: What a pass takes in place of `atol`, for each entry of y.
    """

    rtol: Arrays
    atol: Arrays
    dt0: Array | None
    dt_min: Array
    dt_max: Array
    scale: Array
    refinement: Array
    stops: Stops | None = None
    taken: Array | None = None
    seed_atol: Arrays | None = None


def atols_of(system: System, tolerance: Tolerance) -> Arrays:
    """Each part's atol in this pass, before scaling."""
    return system.split(tolerance.seed_atol or tolerance.atol)


def relative_tolerance(tolerance: Tolerance, dtype: DTypeLike) -> Array:
    """The accuracy that the user asks for, as a share of a quantity whose scale is unknown."""
    rtol, atol = largest(tolerance.rtol, dtype), largest(tolerance.atol, dtype)
    return at_least(rtol, jnp.minimum(atol, _LOOSEST_SHARE))


def allowances(system: System, tolerance: Tolerance, sizes: Arrays) -> Arrays:
    """atol + rtol·size for each part, at this pass's scale."""
    allowed = []
    for size, rtol, atol in zip(sizes, system.split(tolerance.rtol), atols_of(system, tolerance)):
        info = jnp.finfo(size.dtype)
        rtol = jnp.maximum(scaled(tolerance.scale, rtol), TIGHTEST_RTOL * info.eps)
        # Errors below this are subnormal numbers, or nearly, which processors flush to zero.
        atol = jnp.maximum(scaled(tolerance.scale, atol), info.tiny / info.eps)
        allowed.append(lax.add(atol, lax.mul(rtol, size)))
    return allowed


def in_tolerances(system: System, parts: Arrays, allowed: Arrays) -> Array:
    """The largest ratio of an entry's size to its allowance."""
    return largest((lax.abs(x) / a for x, a in zip(parts, allowed)), system.dtype)


def time_tick(problem: Problem[Any]) -> Array:
    """The spacing of true times, as far as it comes from t0's distance from zero."""
    eps = jnp.finfo(problem.t0.dtype).eps
    return eps * jnp.maximum(abs(problem.t0) - _NEAR_ZERO * problem.span, 0)


def shortest_step(problem: Problem[Tolerance], start: Array) -> Array:
    """Below this, a step is forbidden, or no longer moves the time reliably."""
    eps = jnp.finfo(start.dtype).eps
    least = jnp.maximum(problem.control.dt_min, eps**3 * problem.reach(1.0))
    return at_least(_FEWEST_TICKS * eps * start, least)


def open_interval(problem: Problem[Tolerance], start: Array, halt: Halt | None = None) -> Interval:
    """The interval from `start` to the next stop or halt, or else to the end."""
    end, stops = problem.span, problem.control.stops
    if stops is not None:
        passed = count_up_to(stops.times, start)
        stop = look_up(stops.times, passed)
        end = jnp.where((passed < len(stops.times)) & (stop < end), stop, end)
    return halted(Interval(start, end, end - start, window_after(problem, start, halt)), halt)


def window_after(
    problem: Problem[Any], start: Array, halt: Halt | None
) -> tuple[Array, Array] | None:
    """The true times that f may see in a step from `start`: each side of a jump from that side."""
    stops, own = getattr(problem.control, "stops", None), halt and halt.window
    if stops is None:
        return own
    passed = count_up_to(stops.times, start)
    behind, ahead = (look_up(stops.true_times, passed + i) for i in (0, 1))
    low, high = _next_up(jnp.minimum(behind, ahead)), -_next_up(-jnp.maximum(behind, ahead))
    return (low, high) if own is None else (jnp.clip(low, *own), jnp.clip(high, *own))


def passes_a_stop(problem: Problem[Any], start: Array, end: Array) -> Array:
    """Whether this step has landed on one."""
    stops = getattr(problem.control, "stops", None)
    if stops is None:
        return jnp.array(False)
    return count_up_to(stops.times, end) > count_up_to(stops.times, start)


def _next_up(t: Array) -> Array:
    info = jnp.finfo(t.dtype)
    return jnp.where(jnp.isfinite(t), t + jnp.maximum(abs(t) * info.eps, info.tiny), t)
