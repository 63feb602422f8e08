"""Limits on a step that hold at any scale, for motion too small for `atol` to care about.

A step that is long against such motion gets it wholly wrong, and ε with it. That does no harm while
it stays small, but it does once it grows, or decides an event.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, at_most, largest, scaled
from gee_jax._solver.controllers.tolerance import Tolerance, atols_of, relative_tolerance
from gee_jax._solver.events.search import on_zero
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.run import Run
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.system import System

# A growing component is followed if Δt times its slope's rate of growth is at most this, or if
# its signal is under this share of its increment.
_GROWTH, _RESOLVED = 0.6, 3e-5
# A component that starts without a slope is driven by others, and rises like a power of t, as along
# a chain of reactions. Its early errors are soon forgotten, so it gets this much more room.
_ONSET_LEEWAY = 100.0
# Among more entries than this, some are always just past a turning point, which looks like growth.
# So those that are this many times their `atol` are held to the motion of the whole array.
_MANY_ENTRIES, _CLEAR = 512, 10.0
# Rounding noise can pass for growth at any step, so neither limit forces more steps than these.
# Growth that they leave unresolved is so fast that it reaches `atol` anyway.
_MOST_GROWTH_STEPS, _MOST_EVENT_STEPS = 200, 10_000
# An event function's signal may be this many relative tolerances of its size over the step, which
# holds the event's time about as `rtol` holds y. It is never more than this share.
_GAP_TOLERANCES, _LOOSEST_GAP = 10.0, 1e-4
# Of a state at rest, only the size of f matters, and that to this share.
_LOOSEST_REST = 1e-2
# In a step, ε may change by the tolerance and by this many times its own size. A stable step can
# at most flip its sign, which is a change of twice its size.
_STABLE_SWING = 1.5
# On a smooth problem, a step seldom misses its tolerance by this factor. One that does may have
# crossed a jump or a kink.
ROUGH_ERROR = 4.0
# A component has no correct digit where ε is this share of it.
NO_DIGITS = 0.1


def moves_away(y: Array, slope: Array) -> Array:
    """Whether each entry's slope points away from zero. No product here can underflow."""
    if jnp.iscomplexobj(y):
        return (slope / y).real > 0
    return ((y > 0) & (slope > 0)) | ((y < 0) & (slope < 0))


def swing_error(
    system: System, weighed: Callable[[Arrays], Array], before: Sample, trial: Trial
) -> Array:
    """Above 1 for a step that is unstable in y alone, which a signal from y + ε cannot show."""
    swing = weighed(trial.change) / (1 + _STABLE_SWING * weighed(before.errors))
    return swing**system.plan.stepper.order


def growth_error(
    system: System, problem: Problem[Tolerance], interval: Interval, trial: Trial, leeways: Arrays
) -> Array:
    """Above 1 if some component grows, and the step does not follow it."""
    refinement = problem.control.refinement
    strictness = refinement ** (1 - system.plan.stepper.order) / _RESOLVED
    errors = []
    for i, (slope, leeway) in enumerate(zip(trial.slope, leeways)):
        growth = (trial.bend[i] / slope).real * (1 / _GROWTH)
        motion = lax.abs(trial.increment[i])
        if motion.size > _MANY_ENTRIES:
            clear = lax.abs(trial.state.ys[i]) > _CLEAR * atols_of(system, problem.control)[i]
            motion = jnp.where(clear, motion.max(), motion)
        share = scaled(strictness, lax.abs(trial.signal[i]) / motion)
        errors.append(jnp.where((growth > 0) & (slope != 0), at_most(growth, share) * leeway, 0))
    longest = interval.size * (_MOST_GROWTH_STEPS / system.reach(problem, interval.end))
    return at_most(system.norm(errors), longest) / refinement


def leeways_of(first_slope: Arrays) -> Arrays:
    """For each component, the factor on its `growth_error`."""
    return [jnp.where(k == 0, 1 / _ONSET_LEEWAY, jnp.ones_like(k.real)) for k in first_slope]


def gap_error(
    system: System,
    problem: Problem[Tolerance],
    run: Run[Any],
    interval: Interval,
    trial: Trial,
) -> Array:
    """Above 1 if the step's error is large against an event function's distance from zero."""
    assert run.lookout is not None
    before, after = run.lookout.gaps, system.gaps(problem, interval.end, trial.state.ys)
    moved = abs(system.gaps(problem, interval.end, added(trial.state.ys, trial.signal)) - after)
    tolerance = problem.control.scale * relative_tolerance(problem.control, system.dtype)
    share = at_most(
        _GAP_TOLERANCES * tolerance,
        _LOOSEST_GAP * problem.control.refinement**system.plan.stepper.order,
    )
    share = jnp.where(system.plan.for_each_gap("steady"), _LOOSEST_REST, share)
    errors = moved / (share * jnp.maximum(abs(before), abs(after)))
    error = largest([jnp.where(~on_zero(before) & (errors > 0), errors, 0)], system.dtype)
    return at_most(error, interval.size * (_MOST_EVENT_STEPS / system.reach(problem, interval.end)))


def grows_from_nothing(
    system: System, problem: Problem[Tolerance], before: Sample, trial: Trial
) -> Array:
    """Whether a component under `atol` that has no correct digit is growing by itself."""
    found = jnp.array(False)
    for y, error, atol, slope in zip(*before, atols_of(system, problem.control), trial.slope):
        size = lax.abs(y)
        lost = (size < scaled(problem.control.scale, atol)) & (lax.abs(error) > NO_DIGITS * size)
        found |= (lost & moves_away(y + error, scaled(problem.direction, slope))).any()
    return found
