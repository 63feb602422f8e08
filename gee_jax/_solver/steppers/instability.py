"""Limits on an implicit step, which damps a mode that grows fast as readily as one that decays.

No estimate of the error shows that while the mode is still small. A limit is above 1 for a step
that is too long.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, at_most, scaled
from gee_jax._solver.linear.equations import Equations
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample

# A mode may be unstable and never stirred. It then holds the steps to this share of the time.
_LEAST_SHARE = 1e-3
# Rates that agree to this share belong to one mode. No mixture of decaying modes has such rates.
_AGREEMENT = 0.1
# Two modes explain a component if they predict its next derivative to this share.
_MISFIT = 1e-3
# A step follows a growing mode if Δt·|λ| is at most this.
_LONGEST = 1.0
# A trace is this share of the smallest error that a step is ever held to.
_TRACE = 0.1


def past_a_pole(interval: Interval, sign: Array) -> Array:
    """The matrix's determinant changes its sign as γ·Δt passes 1/λ, for a real eigenvalue λ > 0."""
    too_long = (sign < 0) & (interval.size > _LEAST_SHARE * interval.start)
    return jnp.where(too_long, jnp.inf, jnp.zeros_like(sign))


def growing_modes(
    equations: Equations, problem: Problem[Any], y: Array, interval: Interval
) -> Array:
    """The limit for each component that one mode or one spiral rules at y, the end of the step.

    Their derivatives f, J·f, J²·f, ... then obey a recurrence, whose roots are the eigenvalues.
    """
    problem, y, interval = lax.stop_gradient((problem, y, interval))
    t, dt = equations.system.stage_time(problem, interval, 1), problem.direction * interval.size
    slope = power = equations.slope(problem, t, y)
    unit, moments = 1 / slope, []
    for _ in range(4):
        power = equations.system.lanes.keep(dt * equations.along(problem, t, y, power))
        moments.append(power * unit)
    m1, m2, m3, m4 = moments
    spread = m2 - m1 * m1
    single = (abs(spread) < _AGREEMENT * m2) & (abs(m3 - m1 * m2) < 2 * _AGREEMENT * m3)
    total = (m3 - m1 * m2) / spread
    product = total * m1 - m2
    spiral = (total * total < 4 * product) & (
        total * (problem.span - interval.start) > interval.size
    )
    spiral &= abs(m4 - total * m3 + product * m2) < _MISFIT * (abs(m4) + abs(product * m2))
    sizes = jnp.where(single, m1, jnp.where(spiral, jnp.sqrt(abs(product)), 0))
    return jnp.maximum(sizes, 0) / (_LONGEST * problem.control.refinement)


def kept_from_underflow(before: Arrays, after: Sample) -> Sample:
    """The state with a trace left of each component that would decay to zero, which ε takes back.

    At zero it could never grow again, and nothing would show that it should have.
    """
    traces = []
    for old, new in lax.stop_gradient(list(zip(before, after.ys))):
        info = jnp.finfo(old.dtype)
        least = at_most(abs(old), _TRACE * info.tiny / info.eps)
        traces.append(jnp.where(abs(new) < least, scaled(least / abs(old), old) - new, 0))
    return Sample(added(after.ys, traces), list(map(lax.sub, after.errors, traces)))
