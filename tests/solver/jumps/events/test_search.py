"""Event functions that jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import oscillator

# Each falls to zero or across it at every multiple of the period.
TIMERS = {
    "sawtooth": lambda t, y, period: t % period - period / 2,
    "remainder": lambda t, y, period: t % period,
    "narrow gate": lambda t, y, period: jnp.where((t > 0.1) & (t % period < 1e-4), -1.0, 1.0),
    "pole": lambda t, y, period: jnp.tan(np.pi * (t / period - 0.5) + 1e-12),
}


@pytest.mark.parametrize("name", TIMERS)
@pytest.mark.long
def test_every_jump_is_found_and_moves_with_its_level(name):
    def solver(period):
        dose = gee.Event(TIMERS[name], -1, reset=lambda t, y, _: y + 1)
        return gee.solve(
            lambda t, y, _: -y, (0, 3.2), 1.0, period, event=dose, steps=gee.GlobalTol()
        )

    def exact(period):
        return jnp.exp(period * np.arange(5.0) - 3.2).sum()

    found = gee.grad_with_error(solver, lambda ys: ys[0])(0.7)
    assert found.ok
    np.testing.assert_allclose([found.value, found.grad], jax.value_and_grad(exact)(0.7), rtol=1e-5)


@pytest.mark.long
def test_an_angle_that_wraps_has_the_time_and_the_error_of_its_wrap():
    def solver(w):
        wraps = gee.Event(lambda t, y, w: jnp.arctan2(-y[1], y[0]), -1, terminal=3)
        return gee.solve(oscillator, (0, 99), jnp.array([1.0, 0]), w, event=wraps)

    found = solver(2.0).crossings
    late = np.pi * np.array([1, 3, 5]) / 2 - found.t
    np.testing.assert_allclose(found.t_error, late, rtol=0.1)
    assert 0 < abs(late).max() < 1e-4
    assert jax.grad(lambda w: solver(w).event.t)(2.0) == pytest.approx(-5 * np.pi / 4, abs=1e-4)


@pytest.mark.long
def test_an_event_that_is_armed_occurs_then_or_at_its_level():
    def time(p):
        def armed(t, y, p):
            return jnp.where(t > p[1], y - 0.5, 1.0)

        return gee.solve(lambda t, y, p: -p[0] * y, (0, 4), 1.0, p, event=armed).event.t

    for p, exact in (([1.0, 1.25], [1.25, 0, 1]), ([1.0, 0.0], np.log(2) * np.array([1, -1, 0]))):
        value, slope = jax.value_and_grad(time)(jnp.array(p))
        np.testing.assert_allclose([value, *slope], exact, atol=1e-5)


def test_a_ball_bounces_on_the_sign_of_its_height():
    bounce = gee.Event(
        lambda t, y, _: jnp.sign(y[0] - 1), reset=lambda t, y, _: y.at[1].multiply(-1)
    )
    sol = gee.solve(
        lambda t, y, _: jnp.array([y[1], -2]), (0, 6), jnp.array([2.0, 0]), event=bounce
    )
    assert sol.crossings.count == 3
    np.testing.assert_allclose(sol.crossings.t[:3], [1, 3, 5])


@pytest.mark.parametrize("steps", [gee.GlobalTol(), gee.FixedStep(0.25)], ids=["global", "fixed"])
@pytest.mark.long
def test_a_sawtooth_that_runs_into_zero_crosses_once_in_each_period(steps):
    tick = gee.Event(lambda t, y, period: t % period, terminal=False)
    for period in (1.0, 0.7):
        found = gee.solve(
            lambda t, y, _: -y, (2.5, -1.5), 1.0, period, event=tick, steps=steps
        ).crossings
        times = period * np.arange(np.floor(2.5 / period), -1.5 / period, -1)
        np.testing.assert_allclose(found.t[: found.count], times, atol=1e-12)


@pytest.mark.long
def test_a_conversion_to_integers_is_a_jump():
    def time(rate):
        return gee.solve(
            lambda t, y, rate: rate,
            (0, 9),
            0.0,
            rate,
            event=lambda t, y, _: y.astype(int).astype(float) - 1.5,
        ).event.t

    assert jax.grad(time)(1.0) == pytest.approx(-2)


def test_a_narrow_dip_with_a_corner_is_found():
    zeros = np.random.default_rng(0).uniform(0.1, 0.9, 200)
    options = {"in_axes": {"args": 0}, "event": lambda t, y, zero: abs(y - zero) - 1e-6}
    sols = gee.solve_batch(lambda t, y, _: 1.0, (0, 1), 0.0, zeros, **options)
    np.testing.assert_allclose(sols.event.t, zeros - 1e-6, atol=1e-12)
