"""The size of the first adaptive step.

It follows Hairer, Nørsett and Wanner (Solving ODEs I, section II.4), but each quantity is a rate or
a share of the span, so that the result does not depend on the unit of time.
"""

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, added, largest, scaled
from gee_jax._solver.controllers import powers
from gee_jax._solver.controllers.tolerance import (
    Tolerance,
    allowances,
    in_tolerances,
    open_interval,
)
from gee_jax._solver.problem import Problem
from gee_jax._solver.run import Point
from gee_jax._solver.system import System

# A state near zero is given the size at which rtol takes over from atol. With a tiny rtol that
# size would be vast, and any slope would look slow, so rtol counts as at least this.
_LEAST_RTOL = 1e-4
# The trial Euler step changes y by this share of its size, and keeps to this share of the way.
_PROBE_CHANGE, _PROBE_SHARE = 0.01, 1e-3
# The model of the signal is rough, and a rejected step costs more than a short one.
_CAUTION = 0.5
# Whatever the tolerance, y changes by at most this share, over at most this share of the span.
_MOST_CHANGE, _MOST_SHARE = 0.5, 0.1


def first_step_evals(system: System) -> int:
    """The calls of f that `first_step` makes."""
    return 1 if system.plan.stepper.costs.start else 2


def first_step(system: System, problem: Problem[Tolerance], point: Point) -> Array:
    """A step from y's rate of change, and that of its slope a short way into the span."""
    tolerance, ahead, y = problem.control, open_interval(problem, point.time), added(*point.state)
    if point.reused:
        slope = point.reused[0]
    else:
        slope = system.slope(problem, system.stage_time(problem, ahead, 0), y)
    allowed = allowances(system, tolerance, list(map(lax.abs, y)))
    rtol = jnp.maximum(tolerance.scale * largest(tolerance.rtol, system.dtype), _LEAST_RTOL)
    size = jnp.maximum(in_tolerances(system, y, allowed), 1 / rtol)
    rate = in_tolerances(system, slope, allowed) / size

    span = system.reach(problem, jnp.where(rate > 0, 1 / rate, 1))
    probe = jnp.minimum(_PROBE_CHANGE / rate, _PROBE_SHARE * jnp.minimum(ahead.size, span))
    moved = added(y, [scaled(problem.direction * probe, k) for k in slope])
    later = system.slope(problem, system.stage_time(problem, ahead._replace(size=probe), 1), moved)
    bending = in_tolerances(system, list(map(lax.sub, later, slope)), allowed) / (size * probe)

    # The signal is constant·(Δt·rate)^order·size tolerances, which is 1 at this Δt·rate.
    order, constant = system.plan.stepper.signal_model
    reach = powers.exp2(powers.log2(constant * size) / -order)
    dt = jnp.minimum(_CAUTION * reach, _MOST_CHANGE) / jnp.maximum(rate, jnp.sqrt(bending))
    return jnp.minimum(jnp.where(dt > 0, dt, probe), _MOST_SHARE * span)
