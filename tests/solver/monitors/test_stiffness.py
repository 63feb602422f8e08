"""An explicit method tells stiffness from other reasons for short steps."""

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee

CONTROLS = [gee.LocalTol, gee.GlobalTol]


@pytest.mark.parametrize("control", CONTROLS)
def test_stiffness_is_told_from_too_few_steps(control):
    def run(k, w):
        def f(t, y, args):
            return -args[0] * (y - jnp.cos(args[1] * t))

        return gee.solve(f, (0, 10), 1.0, (k, w), steps=control(), max_steps=500, throw=False)

    assert "looks stiff" in run(1e5, 1.0).status
    assert run(1.0, 1e3).status.code == gee.Code.MAX_STEPS


@pytest.mark.parametrize("atol", [1e-6, 1e-10])
def test_robertson_looks_stiff(atol):
    def f(t, y, args):
        gain, loss = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([-gain, gain - loss, loss])

    steps = gee.LocalTol(1e-6, atol)
    sol = gee.solve(f, (0, 1e4), np.array([1.0, 0, 0]), steps=steps, throw=False)
    assert sol.status.code == gee.Code.STIFF


@pytest.mark.parametrize("atol", [1e-3, 1e-4, 1e-6, 1e-10])
def test_robertson_is_not_told_to_raise_a_limit_or_that_it_blows_up(atol):
    def f(t, y, args):
        gain, loss = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([-gain, gain - loss, loss])

    sol = gee.solve(f, (0, 1e4), np.eye(3)[0], steps=gee.LocalTol(1e-4, atol), throw=False)
    assert sol.status.code in (gee.Code.STIFF, gee.Code.SMALL_SEED)


@pytest.mark.cpu
def test_a_fast_oscillation_that_has_died_out_looks_stiff():
    """The power method does not converge on a complex pair, but the steps show the stiffness."""

    def f(t, y, args):
        return jnp.array([y[1], -1e8 * (y[0] - jnp.cos(t)) - 6e3 * y[1]])

    sol = gee.solve(f, (0, 100), np.array([1.0, 0]), max_steps=2000, throw=False)
    assert sol.status.code == gee.Code.STIFF


@pytest.mark.parametrize("method", ["gee6", "auto"])
def test_steps_that_dt_max_holds_back_do_not_look_stiff(method):
    options = {"steps": gee.LocalTol(1e-4, 1e-4, dt_max=0.005), "max_steps": 2000, "throw": False}
    sol = gee.solve(lambda t, y, _: 60 * (jnp.cos(t) - y), (0, 99), 1.0, method=method, **options)
    assert sol.status.code == gee.Code.MAX_STEPS and sol.stats.jacobians == 0


def test_steps_back_and_forth_over_a_pole_do_not_look_stiff():
    def f(t, y, k):
        return -k * jnp.sign(y) / jnp.sqrt(abs(y))

    options = {"in_axes": {"args": 0}, "steps": gee.LocalTol(1e-3, 1e-3), "max_steps": 4500}
    with pytest.warns(gee.SolveWarning):
        sols = gee.solve_batch(f, (0, 3), 1.0, np.linspace(0.5, 3, 64), **options)
    assert gee.Code.STIFF not in np.asarray(sols.status.code)
