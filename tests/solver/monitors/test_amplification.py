"""An error that the method amplifies is blamed on the method, and chaos is not."""

import re

import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import oscillator, wave


@pytest.mark.parametrize(
    ("method", "w", "steps"),
    [
        ("gee6", 1.0, gee.LocalTol()),
        ("gee6", 300.0, gee.FixedStep(n=6000)),
        ("gee5", 0.01, gee.LocalTol(1e-3, 1e-6)),
    ],
)
def test_the_status_names_a_method_that_does_better(method, w, steps):
    def run(method):
        t1 = 2000 * np.pi / w
        return gee.solve(
            oscillator, (0, t1), wave(0, w), w, method=method, steps=steps, throw=False
        )

    status = run(method).status
    assert status.code == gee.Code.UNSTABLE_METHOD
    assert run(re.search(r'method="(\w+)"', str(status))[1]).status.code != status.code


def test_a_small_error_is_not_refused_and_a_global_tolerance_overcomes_the_growth():
    for t1, steps in ((200, gee.LocalTol()), (2000 * np.pi, gee.GlobalTol(1e-3, 1e-3))):
        sol = gee.solve(oscillator, (0, t1), wave(0, 1.0), 1.0, method="gee6", steps=steps)
        assert abs(sol.ys[0] - wave(t1, 1.0)).max() < 2e-3


@pytest.mark.parametrize("steps", [gee.LocalTol(1e-4, 1e-4), gee.FixedStep(0.02)])
def test_chaos_is_not_blamed_on_the_method_however_long_it_lasts(steps):
    p = get_problem("lorenz")
    sol = gee.solve(p.f, (0, 1000), p.y0, p.args, method="gee6", steps=steps, throw=False)
    assert not sol.ok and sol.status.code != gee.Code.UNSTABLE_METHOD


@pytest.mark.parametrize("method", ["gee2", "gee3", "gee6"])
def test_a_blow_up_is_not_blamed_on_the_method(method):
    options = {"method": method, "steps": gee.FixedStep(n=np.arange(20, 2000, 37))}
    with pytest.warns(gee.SolveWarning):
        sols = gee.solve_batch(lambda t, y, _: y * y, (0, 2), 1.0, in_axes={"steps": 0}, **options)
    assert set(np.asarray(sols.status.code)) == {gee.Code.NOT_FINITE}
