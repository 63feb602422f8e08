"""A derivative through a jump that no step has landed on is not ok."""

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee


@pytest.mark.parametrize("steps", [gee.LocalTol(), gee.FixedStep(n=50)], ids=["local", "fixed"])
@pytest.mark.long
def test_a_gradient_that_lacks_a_jumps_term_is_not_ok(steps):
    def estimate(f, level):
        solver = lambda p: gee.solve(f, (0, 1), 0.0, p, steps=steps)  # noqa: E731
        return gee.grad_with_error(solver, lambda ys: ys[-1])(level)

    def jump(t, y, level):
        return jnp.where(y < level, 1.0, 1.01)

    assert not estimate(jump, 0.5).ok and estimate(jump, 2.0).ok
    kink = estimate(lambda t, y, level: jnp.where(y < level, 1.0, 1 + y - level), 0.5)
    assert kink.ok and kink.grad == pytest.approx(1 - np.exp(0.5), abs=0.05)
    timed = estimate(lambda t, y, at: jnp.where(t < at, 1.0, 2.0), 0.505)
    assert timed.ok == (timed.grad == pytest.approx(-1)) == isinstance(steps, gee.LocalTol)
