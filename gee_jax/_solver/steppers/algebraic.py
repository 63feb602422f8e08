"""Bringing a state onto the algebraic equations of a singular mass matrix."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added
from gee_jax._solver.controllers.tolerance import Tolerance, allowances
from gee_jax._solver.linear.equations import Equations
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.steppers.protocol import Start
from gee_jax._solver.system import System

# From a state that is right to two digits, Newton's method has sixteen after this many steps.
# After a jump it may start far away.
_NEWTON_STEPS, _NEWTON_STEPS_AFTER_JUMPS = 3, 16
# y0 may be off the equations by this many tolerances and roundings; under fixed steps, in the
# second half of its digits.
_SLACK, _ROUNDINGS = 10.0, 100.0


def settled(
    equations: Equations, problem: Problem[Any], state: Sample, interval: Interval
) -> Start:
    """The nearest y and y + ε that meet the equations with M·y unchanged.

    The first step takes over y's slope, and the sign of the determinant for a step of no length.
    """
    assert problem.mass is not None
    algebraic, system = problem.mass.algebraic, equations.system
    t, zero = system.stage_time(problem, interval, 0), jnp.zeros((), system.dtype)

    def newton(known: Arrays, _: None) -> tuple[Arrays, None]:
        y, error, *_rest = known
        matrix, slope = equations.factored(problem, t, y, zero), equations.slope(problem, t, y)
        difference = equations.slope(problem, t, y + error) - slope
        moves = (equations.solve(matrix, jnp.where(algebraic, x, 0)) for x in (slope, difference))
        drift = equations.in_time(problem, t, y) if system.plan.f.reads_time else 0 * slope
        velocity = equations.solve(matrix, jnp.where(algebraic, drift, slope))
        return [*map(lax.add, (y, error), moves), velocity, matrix.sign], None

    y, error = map(equations.flat, state)
    (y, error, velocity, sign), _ = lax.scan(
        newton,
        [y, error, y, zero],
        length=_NEWTON_STEPS_AFTER_JUMPS if system.plan.jumps else _NEWTON_STEPS,
    )
    parts = equations.parts
    return Start(Sample(parts(y), parts(error)), [parts(velocity), [sign]])


def is_inconsistent(system: System, problem: Problem[Any], given: Sample, found: Sample) -> Array:
    """Whether settling moved y + ε by more than an earlier solve could have left it off."""
    before, after = added(*given), added(*found)
    size = system.norm(before)
    allowed = [system.plan.resolution**0.5 * size] * len(before)
    if isinstance(problem.control, Tolerance):
        users = problem.control._replace(scale=jnp.full_like(size, _SLACK), seed_atol=None)
        floor = _ROUNDINGS * system.plan.resolution * size
        allowed = [x + floor for x in allowances(system, users, list(map(abs, before)))]
    moves = [abs(a - b) <= limit for a, b, limit in zip(after, before, allowed)]
    return ~reduce(jnp.logical_and, (each.all() for each in moves))
