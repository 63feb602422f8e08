"""Doses and resets that branch on y are right near their threshold, or refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee

BELOW = {
    "less": lambda y, level: y < level,
    "quotient": lambda y, level: y // level == 0,
    "argmax": lambda y, level: jnp.argmax(jnp.stack([y, level])) == 1,
    "integer": lambda y, level: (y / level).astype(int) == 0,
}


@pytest.mark.parametrize(("kind", "form"), [("reset", "less"), *(("impulse", x) for x in BELOW)])
@pytest.mark.long
def test_a_top_up_is_given_only_below_its_threshold(kind, form):
    random = np.random.default_rng(0)
    k, tolerance = random.uniform(0.1, 1, 2000), 10 ** random.uniform(-5, -2, 2000)
    margin = 10 ** random.uniform(-10, -4, 2000) * random.choice([-1, 1], 2000)

    def top_up(t, y, p, *_):
        return jnp.where(BELOW[form](y, p[1]), y + 1, y)

    options = {"impulses": gee.Impulses([2.0], top_up)}
    if kind == "reset":
        options = {"event": gee.Event(lambda t, y, p: t - 2, reset=top_up)}
    sols = gee.solve_batch(
        lambda t, y, p: -p[0] * y,
        (0, 3),
        1.0,
        (k, np.exp(-2 * k) * (1 + margin)),
        in_axes={"args": 0, "steps": 0},
        steps=gee.GlobalTol(tolerance, tolerance),
        **options,
    )
    exact = np.exp(-3 * k) + (margin > 0) * np.exp(-k)
    assert sols.ok.all() and (abs(sols.ys[:, 0] - exact) <= tolerance * (1 + exact)).all()


@pytest.mark.long
def test_branches_that_cannot_matter_cost_nothing():
    """One only tells which neuron has fired, one is continuous, and one reads an exact count."""

    def f(t, y, _):
        return jnp.array([2 - y[0], 2 - y[1], -30 * y[2], 0])

    def spike(t, y, _):
        return y.at[:2].set(jnp.where(y[:2] >= 1 - 1e-9, 0, y[:2]))

    def clip_and_count(t, y, _, i):
        return y.at[2:].set(jnp.array([jnp.where(y[2] < 0, 0, y[2]), jnp.where(y[3] >= 1, 5, 1)]))

    sol = gee.solve(
        f,
        (0, 3),
        jnp.array([0.0, 0, 1, 0]),
        event=gee.Event(lambda t, y, _: y[:2] - 1, 1, reset=spike),
        impulses=gee.Impulses([2.0, 2.5], clip_and_count),
        steps=gee.GlobalTol(),
    )
    assert sol.stats.passes <= 3
    np.testing.assert_allclose(sol.ys[0], [2 - 32 * np.exp(-3)] * 2 + [0, 5], atol=2e-6)
