"""Singularities and sliding motion end a solve with a status that names them."""

import jax.numpy as jnp
import pytest

import gee_jax as gee


@pytest.mark.parametrize("control", [gee.LocalTol, gee.GlobalTol])
@pytest.mark.parametrize(
    ("f", "end"), [(lambda t, h, _: -2 / h, 6.25), (lambda t, h, _: -jnp.sign(h), 5)]
)
@pytest.mark.mostly_long
def test_a_singularity_is_named_and_an_event_ends_the_solve_there(f, end, control):
    sol = gee.solve(f, (0, 50), 5.0, steps=control(1e-3, 1e-6), throw=False)
    # A sliding solution crawls on for a while.
    assert "singular" in sol.status and 0.99 * end < sol.status.t < 1.2 * end
    sol = gee.solve(f, (0, 50), 5.0, steps=control(1e-3, 1e-6), event=lambda t, h, _: h - 1e-2)
    assert sol.event.t == pytest.approx(end, rel=1e-2)


def test_solve_ivp_does_not_grind_at_a_singularity():
    result = gee.solve_ivp(lambda t, h: -2 / h, (0, 50), [5])
    assert "singular" in result.message and result.nfev < 100_000


def test_sliding_along_a_switch_ends_with_a_status():
    sol = gee.solve(lambda t, y, _: jnp.where(t > 0.1, -jnp.sign(y), 0), (0, 1e3), 1.0, throw=False)
    assert sol.status.code == gee.Code.SINGULAR


@pytest.mark.parametrize("method", ["gee6s", "auto"])
@pytest.mark.long
def test_sliding_is_reported_where_it_begins(method):
    def f(t, y, _):
        return jnp.array([y[1], -y[0] - 0.3 * jnp.sign(y[1])])

    sol = gee.solve(f, (0, 20), jnp.array([2.0, 0]), method=method, throw=False)
    assert sol.status.code == gee.Code.SINGULAR
    assert sol.status.t == pytest.approx(3 * jnp.pi, abs=1e-3)


def test_a_slide_between_very_unequal_slopes_is_named_and_a_stiff_kink_is_not():
    def status(f):
        return gee.solve(f, (0, 20), 1.0, max_steps=3000, throw=False).status

    slide = status(lambda t, y, _: jnp.where(y > 0, -1.0, 30.0))
    assert slide.code == gee.Code.SINGULAR and slide.t == pytest.approx(1, abs=1e-3)
    assert status(lambda t, y, _: jnp.where(y > 0, -1e5, -2e5) * y).code != gee.Code.SINGULAR
