"""Why an adaptive pass failed, or should not be believed although it reached the end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, first_code, largest, norm, scaled
from gee_jax._solver.controllers.tolerance import Tolerance
from gee_jax._solver.problem import Problem
from gee_jax._solver.run import LARGE_SHARE, Run
from gee_jax._solver.system import System
from gee_jax._status import Code, succeeded

# Stiffness means a wide gap between eigenvalues, so the power method converges in few iterations.
_POWER_ITERATIONS = 8
# A blow-up ends a solve in fewer steps than this. After more, stability is the likelier cause.
_MANY_STEPS = 200
# Steps past this share of the stability interval were set by stability, not by accuracy.
_STIFF_SHARE = 0.3
# Where y has decayed, its differences are taken at no less than this share of its peak.
_LEAST_SIZE = 1e-6
# At a sharp front, a small error in time makes ε as large as y, but for less than this share of it.
_BRIEF = 0.01
# Euler steps that each shrink by this factor stay on a switch that draws y in from both sides. Over
# the early ones they shrink 70-fold, and so do the changes of a smooth f.
_EULER_SHRINKING, _EARLY_STEPS, _LATE_STEPS = 0.9, 40, 24


class Signs(NamedTuple):
    """What the controller has seen; see its `History`. `dt` is the step that would come next."""

    dt: Array
    time_rounding: Array
    blind_growth: Array
    crawling: Array
    lost_time: Array | None


def diagnose(
    system: System, problem: Problem[Tolerance], run: Run[Any], signs: Signs
) -> tuple[Array, Array]:
    """The status code, and the calls of f that it took."""
    dt, underflowed = signs.dt, run.code == int(Code.STEP_UNDERFLOW)
    tolerance, done = problem.control, succeeded(run.code)
    exhausted = run.code == int(Code.MAX_STEPS)
    lost = run.peak_error - LARGE_SHARE * run.peak > largest(tolerance.atol, system.dtype)
    if signs.lost_time is not None:
        still = system.norm(run.point.state.errors) > LARGE_SHARE * run.peak
        lost &= still | (signs.lost_time > _BRIEF * run.point.time)
    # At the edge of stability y itself may blow up, while y + ε stays on course.
    derailed = lost & ~done & (run.steps > _MANY_STEPS)
    suspect = (exhausted & ~lost) | derailed
    if system.plan.hands_over:
        suspect |= underflowed | (run.code == int(Code.NOT_FINITE))
    typical = jnp.where(lost, run.point.time / run.steps.astype(system.dtype), dt)
    if system.plan.stepper.implicit:
        suspect = stiff = jnp.array(False)
    else:
        stiff = system.if_any(suspect, lambda: _looks_stiff(system, problem, run, typical), suspect)
    sliding = system.if_any(exhausted, lambda: _slides(system, problem, run, dt), exhausted)
    exploded = ((done | exhausted) & lost) | underflowed | (run.code == int(Code.NOT_FINITE))
    code = first_code(
        (signs.time_rounding > 1, Code.TIME_RESOLUTION),
        ((done | exhausted) & _below_rounding(system, problem, run), Code.ROUNDING_FLOOR),
        (exhausted & sliding, Code.SINGULAR),
        (suspect & stiff, Code.STIFF),
        (underflowed & (dt <= tolerance.dt_min), Code.DT_MIN),
        ((underflowed | exhausted) & signs.crawling, Code.SINGULAR),
        (exploded & signs.blind_growth, Code.SMALL_SEED),
        ((done | exhausted) & lost, Code.LARGE_ERROR),
        otherwise=run.code,
    )
    evals = suspect.astype(jnp.int32) * (_POWER_ITERATIONS + 1)
    return code, evals + exhausted.astype(jnp.int32) * (_EARLY_STEPS + _LATE_STEPS)


def held_back(system: System, problem: Problem[Tolerance], run: Run[Any], dt: Array) -> Array:
    """For want of a record: all steps of a long run that looks stiff at its end, or else none."""
    long = succeeded(run.code) & (run.steps > _MANY_STEPS)
    if system.plan.stepper.implicit:
        return jnp.int32(0)
    stiff = system.if_any(long, lambda: _looks_stiff(system, problem, run, dt), long)
    return jnp.where(long & stiff, run.steps, 0)


def _below_rounding(system: System, problem: Problem[Tolerance], run: Run[Any]) -> Array:
    """Whether the tolerance is finer than half the spacing of the numbers that y took."""

    def shortfall(y: Array, rtol: Array, atol: Array) -> Array:
        return (float(jnp.finfo(y.dtype).eps) / 2 - rtol) * abs(y) - atol

    rtols, atols = system.split(problem.control.rtol), system.split(problem.control.atol)
    states = (system.split(problem.y0), run.point.state.ys)
    at_ends = [x for state in states for x in map(shortfall, state, rtols, atols)]
    at_peak = shortfall(run.peak, largest(rtols, system.dtype), largest(atols, system.dtype))
    return largest([*at_ends, at_peak], system.dtype) > 0


def _slides(system: System, problem: Problem[Tolerance], run: Run[Any], dt: Array) -> Array:
    """Whether y is caught on a jump of f, where f keeps changing however short the steps are."""
    t, zero = problem.time_in_span(run.point.time), jnp.zeros_like(dt)

    def euler_step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, before, size, early, late = carry
        slope = system.slope(problem, t, y)
        change = jnp.where(i > 0, norm(list(map(lax.sub, slope, before)), system.dtype), 0)
        early = jnp.where(i < _EARLY_STEPS, jnp.maximum(early, change), early)
        late = jnp.where(i < _EARLY_STEPS, 0, jnp.maximum(late, change))
        y = added(y, [scaled(size, k) for k in slope])
        return y, slope, _EULER_SHRINKING * size, early, late

    y = run.point.state.ys
    start = (y, y, problem.direction * dt / 2, zero, zero)
    _, slope, _, early, late = lax.fori_loop(0, _EARLY_STEPS + _LATE_STEPS, euler_step, start)
    noise = system.plan.resolution**0.5 * norm(slope, system.dtype)
    return (late > early / 2) & (early > noise)


def _looks_stiff(system: System, problem: Problem[Tolerance], run: Run[Any], dt: Array) -> Array:
    """Whether the step sits near the edge of stability for the Jacobian's dominant eigenvalue."""
    y, t = added(*run.point.state), problem.time_in_span(run.point.time)
    size = jnp.maximum(norm(y, system.dtype), _LEAST_SIZE * (run.peak - run.peak_error))
    nudge, base = system.plan.resolution**0.5 * size, system.slope(problem, t, y)

    def dot(left: Arrays, right: Arrays) -> Array:
        return jnp.asarray(sum((a.conj() * b).real.sum() for a, b in zip(left, right)), t.dtype)

    def power_step(_: int, carry: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        v = [scaled(1 / norm(carry[0], system.dtype), x) for x in carry[0]]
        moved = system.slope(problem, t, added(y, [scaled(nudge, x) for x in v]))
        image = [scaled(1 / nudge, a - b) for a, b in zip(moved, base)]
        return image, dot(v, image) / dot(v, v)

    random = np.random.default_rng(0)
    start = [jnp.asarray(np.asarray(random.uniform(-1, 1, a.shape), a.dtype)) for a in y]
    _, eigenvalue = lax.fori_loop(0, _POWER_ITERATIONS, power_step, (start, jnp.zeros_like(t)))
    edge = _STIFF_SHARE * system.plan.stepper.stability_interval
    return -eigenvalue * problem.direction * dt > edge
