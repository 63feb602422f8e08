import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay, oscillator, wave

STEPS = [gee.FixedStep(0.003), gee.LocalTol(1e-9, 1e-9), gee.GlobalTol(1e-8, 1e-8)]


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("steps", STEPS, ids=lambda steps: type(steps).__name__)
def test_by_y0_args_span_and_closed_over_values(mode, steps):
    def numerical(x):
        y0, k, t0, t1, closed = x
        sol = gee.solve(
            lambda t, y, k: (closed * t - k) * y, (t0, t1), y0, k, steps=steps, method=CHEAP
        )
        return sol.corrected[0]

    def exact(x):
        y0, k, t0, t1, closed = x
        return y0 * jnp.exp(closed * (t1**2 - t0**2) / 2 - k * (t1 - t0))

    x = jnp.array([2.0, 0.7, 0.2, 1.5, 0.3])
    np.testing.assert_allclose(jax.jit(mode(numerical))(x), jax.grad(exact)(x), atol=1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.long
def test_hessian(outer):
    def end(x):
        return gee.solve(decay, (0, 2), x[0], x[1], steps=STEPS[1], method=CHEAP).corrected[0]

    x = jnp.array([2.0, 0.7])
    expected = jax.hessian(lambda x: x[0] * jnp.exp(-2 * x[1]))(x)
    np.testing.assert_allclose(outer(jax.grad(end))(x), expected, atol=1e-7)


@pytest.mark.long
def test_many_steps_and_saved_times_from_checkpoints():
    ts = np.linspace(0, 300, 31)

    def loss(w):
        sol = gee.solve(
            oscillator, (0, 300), wave(0, 1.0), w, steps=STEPS[1], save_at=ts, max_steps=10**8
        )
        return sol.corrected[:, 0].sum(), sol.stats.steps

    gradient, steps = jax.grad(loss, has_aux=True)(2.0)
    assert steps > 3000
    assert gradient == pytest.approx(-(ts * np.sin(2 * ts)).sum(), rel=1e-7)


def test_grid_and_every_step():
    ts = np.linspace(0, 1, 60) ** 2

    def total(k):
        return gee.solve(
            decay, (0, 1), 1.0, k, steps=gee.Grid(ts), save_at="steps", method=CHEAP
        ).ys.sum()

    assert jax.grad(total)(1.0) == pytest.approx(-(ts * np.exp(-ts)).sum(), rel=1e-4)


@pytest.mark.long
def test_shared_matrix_with_a_failed_trajectory_masked_out():
    matrix, y0 = -np.eye(20), np.random.default_rng(0).normal(size=(7, 20))
    y0[3] = np.nan

    def loss(matrix):
        sols = gee.solve_batch(
            lambda t, y, m: m @ y, (0, 1), y0, matrix, steps=STEPS[1], method=CHEAP
        )
        return jnp.where(sols.ok[:, None], sols.corrected[:, 0], 0).sum()

    expected = np.exp(-1) * np.outer(np.ones(20), np.nansum(y0, axis=0))
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(matrix), expected, atol=1e-7)


@pytest.mark.long
def test_complex_state():
    def real_part(w):
        return (
            gee.solve(decay, (0, 1), 1 + 0j, jax.lax.complex(0.0, w), steps=STEPS[1], method=CHEAP)
            .ys[0]
            .real
        )

    assert jax.grad(real_part)(2.0) == pytest.approx(-np.sin(2), abs=1e-6)


@pytest.mark.parametrize("steps", [gee.FixedStep(n=200), gee.LocalTol(1e-7, 1e-7)])
def test_gradient_error_is_within_a_tenth_of_the_true_one(steps):
    def solver(w):
        return gee.solve(oscillator, (0, 3), wave(0, 1.0), w, steps=steps, method=CHEAP)

    estimate = gee.grad_with_error(solver, lambda ys: ys[0, 0] ** 2)(1.3)
    assert estimate.ok
    assert estimate.grad_error == pytest.approx(-3 * np.sin(7.8) - float(estimate.grad), rel=0.1)
    assert estimate.value_error == pytest.approx(np.cos(3.9) ** 2 - float(estimate.value), rel=0.1)


def test_gradient_of_a_start_at_rest():
    """y stays 0, so only the sensitivity could ask for small steps."""

    def end(y0):
        return gee.solve(decay, (0, 3), y0, 1.0, steps=gee.LocalTol(1e-8, 1e-8, dt_max=0.1)).ys[0]

    assert jax.grad(end)(0.0) == pytest.approx(np.exp(-3), rel=1e-5)
