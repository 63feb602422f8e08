"""An error as large as the solution is reported."""

import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import CHEAP


@pytest.mark.parametrize("steps", [gee.LocalTol(1e-4, 1e-4), gee.FixedStep(0.02)])
def test_error_as_large_as_the_solution_is_flagged(steps):
    problem = get_problem("lorenz")
    sol = gee.solve(
        problem.f, (0, 60), problem.y0, problem.args, steps=steps, method=CHEAP, throw=False
    )
    assert sol.status.code == gee.Code.LARGE_ERROR
