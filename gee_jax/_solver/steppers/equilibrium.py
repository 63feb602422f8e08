"""The derivative of the equilibrium near a state at rest.

The derivative of y may still be far from rest when y is, as after a start at the equilibrium. So it
is carried on by implicit Euler steps so long that every mode that decays has gone. Such steps keep
each conserved quantity, and they work where conservation makes the Jacobian singular.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, norm, select, with_derivative_of
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.core.state import Sample
from gee_jax._solver.steppers.linear.equations import Equations

# The first step is this share of the fastest time scale, and each next one this much longer.
_FIRST_SHARE, _GROWTH = 0.3, 4.0
# The derivative takes this many steps, which are this much shorter than the last one above, since
# the rounding of a conserved quantity grows with their length.
_DERIVATIVE_STEPS, _SHORTENING = 6, 16.0
# An equilibrium is y's own if it lies within this share of y's size, plus the distance that y would
# go in this many of its fastest time scales. A slow leak may lead to another one, far away.
_NEAR_SHARE, _NEAR_TIMES = 0.01, 1e4


class _Approach(NamedTuple):
    """Implicit Euler steps of growing length.

    Attributes:
        t, y: The true time, and the state as a flat vector.
        perturbation: A random perturbation of the first state, carried along.
        dt, steps: The length of the next step, and the number so far.
        going: Whether the perturbation still changes by more than rounding.
    """

    t: Array
    y: Array
    perturbation: Array
    dt: Array
    steps: Array
    going: Array


def with_derivative_at_rest(
    equations: Equations, problem: Problem[Any], t: Array, state: Sample, wanted: Array
) -> Sample:
    """The state, with the derivative of the equilibrium that it approaches from the true time t.

    The companion takes twice as many steps. So if the derivative does not come to rest, the
    derivative of ε is as large as that of y.
    """
    y, error = map(equations.flat, state)
    t, rest, dt = _approached(equations, *lax.stop_gradient((problem, t, y)), wanted)
    matrix = lax.stop_gradient(equations.factored(problem, t, rest, dt))

    def carried(start: Array, steps: int) -> Array:
        def step(y: Array, _: None) -> tuple[Array, None]:
            slope = equations.by_row(problem, dt, 1.0) * equations.slope(problem, t, y)
            return with_derivative_of(rest, y + equations.solve(matrix, slope)), None

        return lax.scan(step, with_derivative_of(rest, start), length=steps)[0]

    plain, companion = carried(y, _DERIVATIVE_STEPS), carried(y + error, 2 * _DERIVATIVE_STEPS)
    y, error = with_derivative_of(y, plain), with_derivative_of(error, companion - plain)
    return Sample(equations.parts(y), equations.parts(error))


def _approached(
    equations: Equations, problem: Problem[Any], t: Array, y: Array, wanted: Array
) -> Arrays:
    """A late time, the equilibrium then, and a signed step that is long for its slowest mode."""
    random, epsilon = np.random.default_rng(0), equations.system.epsilon
    pattern = jnp.asarray(random.uniform(0.5, 1, len(y)) * random.choice([-1, 1], len(y)), y.dtype)
    differential = equations.by_row(problem, jnp.ones_like(t), 0.0)
    rates = [
        differential * equations.jacobian_times(problem, t, y, pattern),
        differential * equations.slope(problem, t, y),
    ]
    if problem.mass:
        matrix = equations.factored(problem, t, y, jnp.zeros_like(t))
        rates = [equations.solve(matrix, x) for x in rates]
    rate, speed = (abs(x).max() for x in rates)
    first = problem.direction * _FIRST_SHARE / jnp.where(rate > 0, rate, 1)
    reach = _NEAR_SHARE * norm([y, *problem.y0], y.dtype) + _NEAR_TIMES * speed * abs(first)

    def step(old: _Approach) -> _Approach:
        # Time goes on too, since a rate that fades with it leaves y where it is.
        later = old.t + old.dt
        matrix = equations.factored(problem, later, old.y, old.dt)
        slope = equations.by_row(problem, old.dt, 1.0) * equations.slope(problem, later, old.y)
        moved = old.y + equations.solve(matrix, slope)
        perturbation = equations.solve(matrix, equations.times_mass(problem, old.perturbation))
        rounding = NOISE_ROUNDINGS * epsilon * (1 + abs(old.dt) * rate)
        going = abs(perturbation - old.perturbation).max() > rounding
        going &= old.steps < jnp.finfo(y.dtype).nmant // 2
        new = _Approach(later, moved, perturbation, _GROWTH * old.dt, old.steps + 1, going)
        sound = jnp.isfinite(equations.slope(problem, later, moved)).all()
        new = select(sound, new, old._replace(going=sound))
        # If y leaves, the derivative comes to rest only in the modes that are far faster than that.
        between = _GROWTH * first * jnp.sqrt(old.dt / first)
        stay = _Approach(
            t, y, pattern, jnp.where(old.steps > 0, between, 0), old.steps, jnp.array(False)
        )
        return select(abs(moved - y).max() > reach, stay, new)

    start = _Approach(t, y, pattern, first, jnp.int32(0), wanted)
    end = lax.while_loop(lambda approach: approach.going, step, start)
    return [end.t, end.y, end.dt / (_GROWTH * _SHORTENING)]
