"""Limits on an implicit step, which damps a mode that grows fast as readily as one that decays.

No estimate of the error shows that while the mode is still small. Each limit is above 1 for a step
that is too long.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array
from gee_jax._solver.linear.equations import Equations
from gee_jax._solver.problem import Interval, Problem

# A mode may be unstable and never stirred. It then holds the steps to this share of the time.
_LEAST_SHARE = 1e-3
# A component grows exponentially if it and its slope grow at rates that agree to this share. No
# mixture of two decaying modes does so, and no power of t below the tenth.
_AGREEMENT = 0.1
# A step follows such growth if Δt times its rate is at most this.
_MOST_GROWTH = 1.0


def past_a_pole(interval: Interval, sign: Array) -> Array:
    """The matrix's determinant changes its sign as γ·Δt passes 1/λ, for a real eigenvalue λ > 0."""
    too_long = (sign < 0) & (interval.size > _LEAST_SHARE * interval.start)
    return jnp.where(too_long, jnp.inf, jnp.zeros_like(sign))


def exponential_growth(
    equations: Equations, problem: Problem[Any], y: Array, interval: Interval
) -> tuple[Array, Array]:
    """The limit for components that grow from zero, and which components are at rest."""
    problem, y, interval = lax.stop_gradient((problem, y, interval))
    t = equations.system.stage_time(problem, interval, 0)
    slope = equations.slope(problem, t, y)
    rate, of_slope = slope / y, equations.along(problem, t, y, slope) / slope
    agree = abs(of_slope - rate) < _AGREEMENT * abs(rate)
    growth = jnp.where(agree, rate * (problem.direction * interval.size), 0).max()
    limit = _MOST_GROWTH * problem.control.refinement
    return jnp.maximum(growth, 0) / limit, slope == 0
