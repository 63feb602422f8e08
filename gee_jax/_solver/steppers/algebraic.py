"""Consistent states for the algebraic equations that a singular mass matrix leaves."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, select, with_derivative_of
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors
from gee_jax._solver.steppers.continuation import (
    ALLOWED_ROUNDINGS,
    Continuation,
    algebraic_entries,
    free_entries,
)
from gee_jax._solver.steppers.linear.equations import Equations, Matrix, equations_of
from gee_jax._solver.steppers.protocol import Origin, Start, SteppedSystem

# Steps of Newton's method from a solution give it its last digits, its derivatives and its ε.
_NEWTON_STEPS = 3
# y0 may miss the equations by this many tolerances. Fixed steps have no tolerance, and accept a y0
# that is right in the first half of its digits.
_ALLOWED_TOLERANCES = 10.0
# If no path from a guess leads to a solution, its algebraic entries are replaced by about these.
_OTHER_GUESSES = (1.0, 0.0, -1.0, 1e-3, 10.0, -10.0, 1e3, -1e3)


def consistent_start(
    equations: Equations,
    problem: Problem[Any],
    state: Sample,
    interval: Interval,
    origin: Origin | None,
) -> Start:
    """The y and y + ε that meet the algebraic equations, with M·y unchanged.

    They lie on the branch of the `origin`, unless the jump itself has set the algebraic entries.
    The next step takes over y's slope, and the sign of the determinant for a step of length zero.
    If no solution is found, the state stays as it is and that sign is NaN.
    """
    t, (given, error) = (
        equations.system.stage_time(problem, interval, 0),
        map(equations.flat, state),
    )
    starts = [given]
    if origin:
        old = equations.flat(origin.ys)
        starts.insert(0, select((algebraic_entries(problem) & (given != old)).any(), given, old))
    continuation = Continuation(equations, *lax.stop_gradient((problem, t, given, origin)))
    y, found = continuation.solve(lax.stop_gradient(jnp.stack(starts)))
    y, error, rates, sign = _polished(equations, problem, t, with_derivative_of(y, given), error)
    new = select(found, Sample(equations.parts(y), equations.parts(error)), state)
    return Start(new, [equations.parts(rates), [jnp.where(found, sign, jnp.nan)]])


def has_no_solution(reused: list[Arrays]) -> Array:
    """Whether `consistent_start` has failed, given the slopes that it returned."""
    return jnp.isnan(reused[1][0])


def settled_y0(equations: Equations, problem: Problem[Any]) -> Arrays:
    """A solution of the algebraic equations at t0 with the M·y of y0; or y0 if none is found."""
    system = equations.system
    given = equations.flat(system.split(problem.y0))
    # Unequal entries avoid the singularity that a difference of two may have.
    pattern = np.random.default_rng(0).uniform(0.8, 1.25, len(given)).astype(given.dtype)
    others = [jnp.where(free_entries(problem), size * pattern, given) for size in _OTHER_GUESSES]
    continuation = Continuation(equations, *lax.stop_gradient((problem, problem.t0, given)))
    y, found = continuation.solve(lax.stop_gradient(jnp.stack([given, *others])))
    # The guess of an algebraic entry has no effect, and it may be too large to subtract.
    y = with_derivative_of(y, jnp.where(algebraic_entries(problem), 0, given))
    y = _polished(equations, problem, problem.t0, y, jnp.zeros_like(y))[0]
    return system.merge(equations.parts(select(found, y, given)))


def velocity(system: SteppedSystem, problem: Problem[Any], t: Array, y: Arrays) -> Arrays:
    """y' at the true time t. With a mass matrix, its derivative holds the Jacobian fixed."""
    if problem.mass is None or system.method.structure is None:
        return system.slope(problem, t, y)
    equations = equations_of(system, system.method.structure, y)

    def solved(problem: Problem[Any], t: Array, y: Array) -> Array:
        matrix = lax.stop_gradient(equations.factored(problem, t, y, jnp.zeros_like(t)))
        return _rates(equations, problem, matrix, t, y, equations.slope(problem, t, y))

    jitted = system.cached(velocity, lambda: jax.jit(solved))
    return equations.parts(jitted(problem, t, equations.flat(y)))


def _rates(
    equations: Equations, problem: Problem[Any], matrix: Matrix, t: Array, y: Array, slope: Array
) -> Array:
    """y', from the differential equations and the derivative of the algebraic ones."""
    assert problem.mass is not None
    reads_time = equations.system.model.f.reads_time
    drift = equations.time_derivative(problem, t, y) if reads_time else 0 * slope
    return equations.solve(matrix, jnp.where(problem.mass.algebraic, drift, slope))


def _polished(
    equations: Equations, problem: Problem[Any], t: Array, y: Array, error: Array
) -> Arrays:
    """y, ε, y' and the sign of the determinant, after Newton's method from near a solution."""
    assert problem.mass is not None
    algebraic, zero = problem.mass.algebraic, jnp.zeros_like(t)

    def newton_step(iterate: Arrays, _: None) -> tuple[Arrays, None]:
        y, error, *_rest = iterate
        matrix, slope = equations.factored(problem, t, y, zero), equations.slope(problem, t, y)
        difference = equations.slope(problem, t, y + error) - slope
        moves = (equations.solve(matrix, jnp.where(algebraic, x, 0)) for x in (slope, difference))
        rates = _rates(equations, problem, matrix, t, y, slope)
        return [*map(lax.add, (y, error), moves), rates, matrix.sign], None

    return lax.scan(newton_step, [y, error, y, zero], length=_NEWTON_STEPS)[0]


def is_inconsistent(system: System, problem: Problem[Any], given: Sample, start: Start) -> Array:
    """Whether the given state misses the equations by more than an earlier solve's result could."""
    before, after = given.companion, start.state.companion
    size = system.norm(before)
    allowed = [system.epsilon**0.5 * size] * len(before)
    if isinstance(problem.control, Tolerance):
        loose = problem.control.as_given()._replace(scale=jnp.full_like(size, _ALLOWED_TOLERANCES))
        floor = ALLOWED_ROUNDINGS * system.epsilon * size
        allowed = [x + floor for x in allowed_errors(system, loose, list(map(abs, before)))]
    near = [abs(a - b) <= limit for a, b, limit in zip(after, before, allowed)]
    return has_no_solution(start.reused) | ~reduce(jnp.logical_and, (each.all() for each in near))
