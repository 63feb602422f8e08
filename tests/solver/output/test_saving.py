"""Saved times, dense output, save_fn and events."""

import jax
import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import CHEAP, decay, misfit, oscillator, wave


@pytest.mark.parametrize("method", ["glee35", "gee2", "gee4", gee.DEFAULT_METHOD])
def test_estimate_holds_at_ten_thousand_times_between_few_steps(method):
    problem, ts = get_problem("detest_d2"), np.linspace(0, 6, 10_000)
    sol = gee.solve(
        problem.f, (0, 6), problem.y0, method=method, steps=gee.LocalTol(1e-7, 1e-7), save_at=ts
    )
    assert sol.stats.steps < (5000 if method == "gee2" else 600)
    assert misfit(sol, problem.exact(ts)) < 0.1


def test_dense_output():
    sol = gee.solve(oscillator, (3, 0), wave(3, 2.0), 2.0, dense=True, method=CHEAP)
    ts = np.random.default_rng(0).uniform(0, 3, 50)
    assert misfit(sol.evaluate(ts), wave(ts, 2.0)) < 0.1
    assert np.isnan(sol.evaluate(3.5).ys).all()
    rate = jax.grad(lambda t: sol.evaluate(t).corrected[0])(1.0)
    assert rate == pytest.approx(wave(1.0, 2.0)[1], abs=1e-4)


def test_evaluate_needs_dense_output():
    with pytest.raises(ValueError, match="dense=True"):
        gee.solve(decay, (0, 1), 1.0, 1.0, method=CHEAP).evaluate(0.5)


def test_save_fn_keeps_a_quantity_with_its_error():
    def energy(t, y, w):
        return {"energy": w**2 * y[0] ** 2 + y[1] ** 2}

    sol = gee.solve(
        oscillator, (0, 9), wave(0, 2.0), 2.0, save_fn=energy, save_at=[0, 4, 9], method=CHEAP
    )
    assert sol.errors["energy"][0] == 0
    np.testing.assert_allclose(sol.errors["energy"][1:], 4 - sol.ys["energy"][1:], rtol=0.1)


def test_every_step_is_padded_under_jit():
    def run():
        return gee.solve(decay, (0, 1), 1.0, 1.0, save_at="steps", max_steps=200, method=CHEAP)

    eager, padded = run(), jax.jit(run)()
    count = int(eager.stats.steps) + 1
    assert eager.ts.shape == (count,) and padded.ts.shape == (201,)
    np.testing.assert_allclose(padded.ys[:count], eager.ys)
    assert np.isnan(padded.ys[count:]).all()
