"""Consistent states for the algebraic equations that a singular mass matrix leaves."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors
from gee_jax._solver.steppers.linear.equations import Equations
from gee_jax._solver.steppers.protocol import Start

# From a state that is right to two digits, Newton's method has sixteen after three steps. After a
# jump it may start far away, and gets more steps.
_NEWTON_STEPS, _NEWTON_STEPS_AFTER_JUMPS = 3, 16
# y0 may miss the equations by this many tolerances plus this many roundings. Fixed steps have no
# tolerance, and accept a y0 that is right in the first half of its digits.
_ALLOWED_TOLERANCES, _ALLOWED_ROUNDINGS = 10.0, 100.0


def consistent_start(
    equations: Equations, problem: Problem[Any], state: Sample, interval: Interval
) -> Start:
    """The nearest y and y + ε that meet the algebraic equations, with M·y unchanged.

    The next step takes over y's slope, and the sign of the determinant for a step of length zero.
    """
    assert problem.mass is not None
    algebraic, system = problem.mass.algebraic, equations.system
    t, zero = system.stage_time(problem, interval, 0), jnp.zeros((), system.dtype)

    def newton_step(iterate: Arrays, _: None) -> tuple[Arrays, None]:
        y, error, *_rest = iterate
        matrix, slope = equations.factored(problem, t, y, zero), equations.slope(problem, t, y)
        difference = equations.slope(problem, t, y + error) - slope
        moves = (equations.solve(matrix, jnp.where(algebraic, x, 0)) for x in (slope, difference))
        reads_time = system.model.f.reads_time
        drift = equations.time_derivative(problem, t, y) if reads_time else 0 * slope
        velocity = equations.solve(matrix, jnp.where(algebraic, drift, slope))
        return [*map(lax.add, (y, error), moves), velocity, matrix.sign], None

    y, error = map(equations.flat, state)
    count = _NEWTON_STEPS_AFTER_JUMPS if system.model.has_jumps else _NEWTON_STEPS
    (y, error, velocity, sign), _ = lax.scan(newton_step, [y, error, y, zero], length=count)
    parts = equations.parts
    return Start(Sample(parts(y), parts(error)), [parts(velocity), [sign]])


def is_inconsistent(
    system: System, problem: Problem[Any], given: Sample, consistent: Sample
) -> Array:
    """Whether the given state misses the equations by more than an earlier solve's result could."""
    before, after = given.companion, consistent.companion
    size = system.norm(before)
    allowed = [system.epsilon**0.5 * size] * len(before)
    if isinstance(problem.control, Tolerance):
        loose = problem.control.as_given()._replace(scale=jnp.full_like(size, _ALLOWED_TOLERANCES))
        floor = _ALLOWED_ROUNDINGS * system.epsilon * size
        allowed = [x + floor for x in allowed_errors(system, loose, list(map(abs, before)))]
    near = [abs(a - b) <= limit for a, b, limit in zip(after, before, allowed)]
    return ~reduce(jnp.logical_and, (each.all() for each in near))
