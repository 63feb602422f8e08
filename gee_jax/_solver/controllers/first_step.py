"""The length of the first adaptive step.

It follows Hairer, Nørsett and Wanner (Solving Ordinary Differential Equations I, section II.4). But
each quantity is a rate or a share of the span, so the result does not depend on the unit of time.
"""

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, added, any_entry, largest, scaled
from gee_jax._solver.controllers import powers
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors, in_tolerances
from gee_jax._solver.steppers.protocol import SteppedSystem

# A state near zero is given the size at which rtol takes over from atol. With a tiny rtol that
# size would be vast, and any slope would look slow, so rtol counts as at least this.
_LEAST_RTOL = 1e-4
# The trial Euler step changes y by this share of its size, and covers at most this share of the
# time ahead.
_EULER_CHANGE, _EULER_SHARE = 0.01, 1e-3
# The model of the error is rough, and a rejected step costs more than a short one.
_CAUTION = 0.5
# Whatever the tolerance, the step covers at most this share of the span.
_MOST_SHARE = 0.1


def first_step_evals(system: SteppedSystem) -> int:
    """The calls of f that `first_step` makes."""
    return 1 if system.method.costs.start else 2


def first_step(
    system: SteppedSystem, problem: Problem[Tolerance], point: Point, ahead: Interval
) -> Array:
    """Choose a step from the first two derivatives of y. f is smooth over the interval `ahead`."""
    tolerance, y = problem.control, point.state.companion
    if point.reused:
        slope = point.reused[0]
    else:
        slope = system.slope(problem, system.stage_time(problem, ahead, 0), y)
    allowed = allowed_errors(system, tolerance, list(map(lax.abs, y)))
    rtol = jnp.maximum(tolerance.scale * largest(tolerance.rtol, system.dtype), _LEAST_RTOL)
    size = jnp.maximum(in_tolerances(system, y, allowed), 1 / rtol)
    rate = in_tolerances(system, slope, allowed) / size

    span = system.time_scale(problem, jnp.where(rate > 0, 1 / rate, 1))
    euler = jnp.minimum(_EULER_CHANGE / rate, _EULER_SHARE * jnp.minimum(ahead.size, span))
    moved = added(y, [scaled(problem.direction * euler, k) for k in slope])
    later = system.slope(problem, system.stage_time(problem, ahead._replace(size=euler), 1), moved)
    curvature = in_tolerances(system, list(map(lax.sub, later, slope)), allowed) / (size * euler)

    # The local error is constant·(Δt·rate)^order·size tolerances, which is 1 at this Δt·rate.
    order, constant = system.method.error_model
    allowed_change = powers.exp2(powers.log2(constant * size) / -order)
    change = _CAUTION * jnp.minimum(allowed_change, 1)
    dt = change / jnp.maximum(rate, jnp.sqrt(curvature))
    dt = jnp.minimum(jnp.where(dt > 0, dt, euler), _MOST_SHARE * span)

    # Those rates overlook an entry that moves by less than its tolerance, however fast it turns.
    moves = [scaled(dt, lax.abs(k)) for k in slope]
    hidden = any_entry((move > 0) & (move < a) for move, a in zip(moves, allowed))
    return jnp.where(hidden, jnp.minimum(dt, _MOST_SHARE**2 * span), dt)
