"""Event functions that cross at one instant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import decay

PERIOD = np.log(2)


def charge(t, v, drives):
    return drives - v


def threshold(t, v, drives):
    return v - 1


def fall(t, y, _):
    return jnp.stack([y[1], jnp.full(2, -9.8)])


def height_at_five(drop):
    time = jnp.sqrt(2 * drop / 9.8)
    return drop - 4.9 * ((5 + time) % (2 * time) - time) ** 2


@pytest.mark.parametrize("one_event", [False, True])
@pytest.mark.long
def test_balls_that_land_together_bounce_alone(one_event):
    def own(i):
        return gee.Event(lambda t, y, _: y[0, i], -1, reset=lambda t, y, _: y.at[1, i].multiply(-1))

    def bounce(t, y, _):
        return y.at[1].set(jnp.where(y[0] <= 0, -y[1], y[1]))

    def solver(drops):
        event = gee.Event(lambda t, y, _: y[0], -1, reset=bounce) if one_event else [own(0), own(1)]
        return gee.solve(fall, (0, 5), jnp.stack([drops, 0 * drops]), event=event)

    for drops, counts in (([1.0, 1.0], [6, 6]), ([1.0, 9.0], [6, 2])):
        drops = jnp.array(drops)
        sol = solver(drops)
        np.testing.assert_allclose(sol.ys[0, 0], height_at_five(drops), atol=1e-9)
        assert np.bincount(sol.crossings.index + 1)[1:].tolist() == counts
        found = gee.grad_with_error(solver, lambda ys: ys[0, 0, 1])(drops)
        assert found.ok
        np.testing.assert_allclose(found.grad, [0, jax.grad(height_at_five)(drops[1])], atol=1e-7)


@pytest.mark.long
def test_a_reset_is_told_once_of_all_entries_that_fire_and_its_jump_is_flagged():
    def spike(t, v, drives, fired):
        with jax.numpy_dtype_promotion("standard"):
            return jnp.where(fired, 0, v + jnp.full((3, 3), 0.1) @ fired)

    def solver(drives):
        event = gee.Event(threshold, 1, reset=spike)
        options = {"steps": gee.GlobalTol(), "backend": "kernel"}
        return gee.solve(charge, (0, 1), jnp.zeros(3), drives, event=event, **options)

    drives = jnp.array([2.0, 2, 0.5])
    sol, since = solver(drives), np.exp(PERIOD - 1)
    np.testing.assert_allclose(sol.ys[0], [2 - 2 * since] * 2 + [0.5 - 0.05 * since], atol=2e-6)
    assert sol.crossings.index[:3].tolist() == [0, 1, -1]
    assert not gee.grad_with_error(solver, lambda ys: ys[0, 0])(drives).ok


@pytest.mark.long
def test_the_order_at_one_instant():
    def write(digit):
        return lambda t, y, *_: 10 * y + digit

    def timer(t, y, _):
        return jnp.sin(np.pi * t)

    events = [
        gee.Event(timer, reset=write(1)),
        gee.Event(timer, reset=write(2)),
        gee.Event(timer, terminal=False),
    ]
    doses = gee.Impulses([2, 1, 0], write(3))
    for steps in (gee.LocalTol(), gee.FixedStep(0.1)):
        options = {"event": events, "impulses": doses, "save_at": [0, 1, 2], "steps": steps}
        sol = gee.solve(decay, (0, 2), 0.0, 0.0, **options)
        assert sol.ys.tolist() == [3, 3123, 3123123]
        assert sol.crossings.index[:7].tolist() == [2, 0, 1, 2, 0, 1, -1]


def test_an_event_occurs_although_an_earlier_reset_has_undone_it():
    spike = gee.Event(threshold, 1, reset=lambda t, v, _: 0.0)
    sol = gee.solve(charge, (0, 9), 0.0, 2.0, event=[spike, gee.Event(threshold, 1, terminal=3)])
    assert sol.event.index == 1 and sol.event.y == 0
    assert sol.event.t_error == pytest.approx(3 * PERIOD - float(sol.event.t), rel=0.1)


@pytest.mark.parametrize("second", ["event", "impulse"])
@pytest.mark.long
def test_a_global_tolerance_needs_the_order_only_where_it_matters(second):
    """A neuron doubles a count when it fires, and just before or after that the count gains 1."""
    random = np.random.default_rng(0)
    delay = 10 ** random.uniform(-10, -4, 400) * random.choice([-1, 1], 400)
    factor, tolerance = random.choice([1.0, 2.0], 400), 10 ** random.uniform(-5, -2, 400)
    delay[:20] = 0

    def add(t, y, *_):
        return y.at[1].add(1)

    spike = gee.Event(
        lambda t, y, p: y[0] - 1, 1, reset=lambda t, y, p: jnp.array([0, p[0] * y[1]])
    )
    options = {"event": [spike, gee.Event(lambda t, y, p: t - p[1], reset=add)]}
    axes = {"args": 0, "steps": 0}
    if second == "impulse":
        options = {"event": spike, "impulses": gee.Impulses(PERIOD + delay[:, None], add)}
        axes["impulses"] = 0
    with pytest.warns(gee.SolveWarning, match="which comes first"):
        sols = gee.solve_batch(
            lambda t, y, p: jnp.array([2 - y[0], 0]),
            (0, 1),
            jnp.array([0.0, 1]),
            (factor, PERIOD + delay),
            in_axes=axes,
            steps=gee.GlobalTol(tolerance, tolerance),
            **options,
        )
    ok, count = np.asarray(sols.ok), np.where(delay > 0, factor + 1, 2 * factor)
    assert ok[(factor == 1) | (delay != 0)].all()
    np.testing.assert_allclose(sols.ys[ok & (delay != 0), 0, 1], count[ok & (delay != 0)])


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.long
def test_a_function_that_is_held_at_zero_does_not_cross_again(algebraic):
    def level(t, y, _):
        return y[0] ** 2 + y[1] ** 2 - 4

    def f(t, y, _):
        """Outwards to the circle, and then along it."""
        along = level(t, y, _) if algebraic else y[0]
        first = jnp.where(y[2] > 0.5, -y[1] * (0.2 * jnp.cos(5 * t) if algebraic else 1), y[0])
        second = jnp.where(y[2] > 0.5, along, y[1] - y[0] if algebraic else y[1])
        return jnp.array([first, second, 0])

    options = {"mass": np.diag([1.0, 0, 1]), "method": "stiff"} if algebraic else {}
    event = gee.Event(level, reset=lambda t, y, _: y.at[2].set(1))
    sol = gee.solve(f, (0, 30), jnp.array([1.0, 1, 0]), event=event, **options)
    assert sol.crossings.count == 1 and sol.crossings.t[0] == pytest.approx(PERIOD / 2, abs=1e-5)


@pytest.mark.long
def test_a_root_within_a_sliver_of_a_step_keeps_its_derivative():
    def first_spike(drive):
        sliver = gee.Impulses(np.log(2.3 / 1.3) + np.array([-1e-13, 1e-13]), lambda t, v, *_: v)
        options = {"steps": gee.LocalTol(1e-14, 1e-14), "impulses": sliver}
        sol = gee.solve(charge, (0, 1), 0.0, drive, event=threshold, **options)
        return sol.ts[0], sol.ts[0]

    derivative, time = jax.grad(first_spike, has_aux=True)(2.3)
    assert abs(time - np.log(2.3 / 1.3)) < 1e-13
    assert derivative == pytest.approx(-1 / (2.3 * 1.3), abs=1e-8)
