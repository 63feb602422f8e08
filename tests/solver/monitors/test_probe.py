"""The steps behind a derivative suit that derivative, even where y is at rest."""

import jax
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import decay


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("options", [{}, {"save_at": "steps"}, {"dense": True}], ids=str)
def test_local_gradients_at_rest(options, mode):
    def end(supply):
        steps = gee.LocalTol(1e-8, 1e-8)
        sol = gee.solve(lambda t, y, s: s - y, (0, 100), 1.0, supply, steps=steps, **options)
        return sol.evaluate(3.0).ys if sol.dense else sol.ys[sol.stats.steps if options else -1]

    assert mode(end)(1.0) == pytest.approx(1 - np.exp(-3 if "dense" in options else -100), abs=1e-6)


def test_a_gradient_at_rest_through_a_reverse_rule():
    @jax.custom_vjp
    def loss(y):
        return y

    loss.defvjp(lambda y: (y, None), lambda _, g: (g,))
    end = jax.grad(lambda s: gee.solve(lambda t, y, s: s - loss(y), (0, 100), 1.0, s).ys[0])
    assert end(1.0) == pytest.approx(1, abs=1e-4)


def test_a_gradient_whose_steps_run_out_is_nan():
    def end(y0):
        return gee.solve(decay, (0, 1), y0, 1e9, max_steps=100).ys[0]

    assert end(0.0) == 0
    assert np.isnan(jax.grad(end)(0.0)) and np.isnan(jax.jacfwd(end)(0.0))
