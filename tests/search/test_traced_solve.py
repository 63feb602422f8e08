"""The solve with traced coefficients, and the descent's view of the conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import Problem
from gee_jax.search import Recipe
from gee_jax.search._cases import as_given
from gee_jax.search._descent import Manifold
from gee_jax.search._rounds import search_settings
from gee_jax.search._space import Coefficients, Space
from gee_jax.search._start import start_of
from gee_jax.search._traced_solve import TracedMethod, TracedSolve

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("span", [(1, 21), (21, 1)])
@pytest.mark.long
def test_it_takes_about_the_steps_of_the_solver_and_has_its_errors(span):
    def f(t, y, _):
        return 1j * (1 + 0.3 * jnp.cos(t)).astype(y.dtype) * y

    method, y0, tolerance = gee.get_method("gee4"), np.array([1 + 0j]), 1e-6
    coefficients = Coefficients(*method.coefficients("y-ytilde"))
    cases = as_given(Problem("chirp", f, span, y0, None), 1e-6)
    solve = TracedSolve(cases, method.order, coefficients.A != 0, attempts=100)
    traced = TracedMethod(coefficients, method.embedded)
    with search_settings():
        checks = jax.jit(solve)(traced, y0, cases.factors[0], tolerance)

    sol = gee.solve(f, span, y0, method=method, steps=gee.LocalTol(tolerance, tolerance))
    exact = np.exp(1j * np.diff(span + 0.3 * np.sin(span)))
    assert checks.shares[-1] == 1
    assert checks.attempts[-1] == pytest.approx(int(sol.stats.steps + sol.stats.rejected), rel=0.05)
    for found, own in zip(checks.values[-1], (sol.ys[0], sol.corrected[0])):
        assert abs(found - own) < 0.2 * abs(own - exact)


@pytest.mark.long
def test_a_move_from_gee8_returns_to_its_ill_conditioned_conditions():
    start = start_of(Recipe(start="gee8"))
    space = Space(start.recipe)
    x = space.unknowns(start.table)
    manifold = Manifold(start.recipe, space, x)
    basis = manifold.tangents(x)
    move = 1e-3 * basis @ np.random.default_rng(0).normal(size=basis.shape[1])
    moved = manifold.nearest(x + move, rank=len(x) - basis.shape[1])
    assert np.linalg.norm(moved - x - move) < 0.1 * np.linalg.norm(move)
    assert manifold.residual(moved) < 1e-10


def test_a_span_far_from_zero_has_a_true_solution():
    problem = Problem("years", lambda t, y, _: jnp.sin(t) - y, (1950, 2020), np.ones(1), None)
    assert as_given(problem, 1e-6).ends == pytest.approx((np.sin(2020) - np.cos(2020)) / 2, 1e-8)
