"""A gradient where jumps fall together is right, or `grad_with_error` is not ok."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee


def infusions(p):
    def f(t, y, p):
        first, second = t < p[0], (t >= p[1]) & (t < p[1] + 4)
        both = jnp.where(first & second, p[2], 0)
        return jnp.where(first, 10.0, 0) + jnp.where(second, 3.0, 0) + both - 0.2 * y

    return gee.solve(f, (0, 8), 0.0, p)


@pytest.mark.parametrize("transform", [lambda x: x, jax.jit], ids=["eager", "jit"])
@pytest.mark.long
def test_infusions_that_abut_have_a_gradient_unless_they_interact(transform):
    estimate = transform(gee.grad_with_error(infusions, lambda ys: ys[0]))
    found = estimate(jnp.array([1.0, 1, 0]))
    assert found.ok
    exact = [10 * np.exp(-1.4), 3 * (np.exp(-0.6) - np.exp(-1.4)), 0]
    np.testing.assert_allclose(found.grad, exact, atol=1e-5)
    assert not estimate(jnp.array([1.0, 1, 0.5])).ok
    assert estimate(jnp.array([1.1, 1, 0.5])).ok


@pytest.mark.long
def test_a_lag_of_zero_has_the_derivative_of_lags_above_it():
    def solver(lag):
        def f(t, y, lag):
            return jnp.where((t >= lag) & (t < lag + 1), 10.0, 0) - 0.2 * y

        return gee.solve(f, (0, 8), 0.0, lag)

    found = gee.grad_with_error(solver, lambda ys: ys[0])(0.0)
    assert not found.ok and found.grad == pytest.approx(
        10 * (np.exp(-1.4) - np.exp(-1.6)), abs=1e-5
    )


@pytest.mark.long
def test_a_dose_at_a_saved_time_has_a_gradient_by_its_amount_and_not_by_its_time():
    def solver(amount, time):
        dose = gee.Impulses([time], lambda t, y, amount, i: y + amount)
        return gee.solve(lambda t, y, _: -y, (0, 2), 0.0, amount, impulses=dose, save_at=[1, 2])

    assert gee.grad_with_error(solver, jnp.sum)(1.0, 1.0).ok
    assert not gee.grad_with_error(solver, jnp.sum, argnums=1)(1.0, 1.0).ok
    assert not gee.grad_with_error(solver, lambda ys: ys.sum() + 1e8, argnums=1)(1.0, 1.0).ok
    assert gee.grad_with_error(solver, lambda ys: ys[1], argnums=1)(1.0, 1.0).ok


@pytest.mark.long
def test_a_crossing_that_ties_with_a_step_in_its_own_level():
    def solver(p):
        level = gee.Event(lambda t, y, p: y - jnp.where(t < p[1], 3.0, p[2]))
        return gee.solve(lambda t, y, p: p[0], (0, 6), 0.0, p, event=level, throw=False)

    estimate = jax.jit(gee.grad_with_error(solver, lambda ys: ys[-1]))
    assert not estimate(jnp.array([1.0, 3, 5])).ok and not estimate(jnp.array([1.0, 2, 2])).ok
    past_the_level = estimate(jnp.array([1.0, 2, 1.5]))
    assert past_the_level.ok
    np.testing.assert_allclose(past_the_level.grad, [2, 1, 0], atol=1e-9)
