import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gee_jax as gee
from tests.helpers import decay, misfit

TIMES, AMOUNTS = np.array([0.3, 1.1, 2.5]), np.array([1.0, 2, 0.5])
TS = np.linspace(0, 3, 13)


def add(t, y, args, i):
    return y + args[1][i]


def dosed(times=TIMES, amounts=AMOUNTS, k=1.0, t_span=(0, 3), **options):
    impulses = gee.Impulses(times, add)
    return gee.solve(
        lambda t, y, a: -a[0] * y, t_span, 0.0, (k, amounts), impulses=impulses, **options
    )


def level(times, amounts, k, ts):
    since = ts[:, None] - times[None]
    return jnp.where(since >= 0, amounts[None] * jnp.exp(-k * since), 0).sum(axis=1)


@pytest.mark.parametrize(
    "way",
    [
        {},
        {"backend": "xla"},
        {"method": "stiff"},
        {"steps": gee.GlobalTol()},
        {"steps": gee.FixedStep(n=7)},
        {"steps": gee.Grid(TS)},
    ],
    ids=["kernel", "xla", "stiff", "global", "fixed", "grid"],
)
@pytest.mark.long
def test_errors_and_derivatives_by_times_and_amounts(way):
    ts = TS + 0.01 * (TS == 2.5)
    assert misfit(dosed(save_at=ts, **way), level(TIMES, AMOUNTS, 1.0, ts)) < 0.15
    true = jax.jacfwd(level, (0, 1, 2))(TIMES, AMOUNTS, 1.0, ts)
    for mode in (jax.jacfwd, jax.jacrev):
        found = mode(lambda *x: dosed(*x, save_at=ts, **way).ys, (0, 1, 2))(TIMES, AMOUNTS, 1.0)
        for pair in zip(found, true):
            np.testing.assert_allclose(*pair, atol=1e-5)


@given(st.lists(st.sampled_from([-1, 0, 0.25, 1, 2.75, 3, 4, np.nan]), min_size=5, max_size=5))
@pytest.mark.long
def test_any_times_in_any_order(times):
    times, amounts = np.array(times, float), np.arange(1.0, 6)
    exact = level(np.where(times >= 0, times, 9), amounts, 1.0, TS)
    np.testing.assert_allclose(dosed(times, amounts, save_at=TS).ys, exact, atol=1e-5)
    sol = dosed(times, amounts, dense=True)
    np.testing.assert_allclose(sol.evaluate(TS).ys, exact, atol=1e-5)
    assert sol.ys[0] == pytest.approx(float(exact[-1]), abs=1e-5)


@pytest.mark.parametrize("t_span", [(0, 2), (2, 0), (1, 1)])
def test_equal_times_come_in_the_order_of_their_numbers(t_span):
    impulses = gee.Impulses([1, 0, 1, 2], lambda t, y, _, i: 10 * y + i.astype(float) + 1)
    sol = gee.solve(decay, t_span, 0.0, 0.0, impulses=impulses, save_at=[t_span[0], 1, t_span[1]])
    assert sol.ys.tolist() == {0: [2, 213, 2134], 2: [4, 413, 4132], 1: [13] * 3}[t_span[0]]


def test_every_step_holds_the_state_after_each_impulse():
    sol = dosed(save_at="steps", steps=gee.FixedStep(1.0))
    np.testing.assert_allclose(sol.ts, [0, 0.3, 1, 1.1, 2, 2.5, 3])
    np.testing.assert_allclose(sol.ys, level(TIMES, AMOUNTS, 1.0, np.asarray(sol.ts)), atol=1e-3)


@pytest.mark.long
def test_each_trajectory_has_its_own_times():
    times = np.random.default_rng(0).uniform(0, 3, (30, 3))
    times[::3, 1] = np.nan

    def sweep(times):
        options = {"in_axes": {"impulses": 0}, "impulses": gee.Impulses(times, add)}
        options["steps"] = gee.LocalTol(1e-7, 1e-7)
        return gee.solve_batch(lambda t, y, a: -y, (0, 3), 0.0, (1, AMOUNTS), **options).ys[:, 0]

    shares = np.nan_to_num(AMOUNTS * np.exp(times - 3))
    np.testing.assert_allclose(sweep(times), shares.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda x: sweep(x).sum())(times), shares, atol=1e-5)


def test_a_thousand_doses_make_the_same_program_as_two():
    def size(count):
        run = jax.jit(lambda ts: dosed(ts, jnp.ones(count), t_span=(0, 1000), backend="xla").ys)
        return run.lower(np.arange(count, dtype=float)).as_text().count("\n")

    assert size(1000) <= size(2)
    sol = dosed(np.arange(1000.0), np.ones(1000), t_span=(0, 1000))
    assert sol.ys[0] == pytest.approx(1 / np.expm1(1), abs=1e-6) and sol.stats.rejected < 20


def test_the_derivative_by_doses_of_nothing():
    gradient = jax.grad(lambda amounts: dosed(amounts=amounts, k=3.0).ys[0])(np.zeros(3))
    np.testing.assert_allclose(gradient, np.exp(3 * (TIMES - 3)), atol=1e-5)


@pytest.mark.long
def test_an_impulse_across_an_events_level_makes_it_occur():
    def alarm(times):
        return dosed(times, event=gee.Event(lambda t, y, a: y - 2, 1))

    sol = alarm(TIMES)
    assert (sol.event.t, sol.event.t_error) == (1.1, 0)
    assert sol.event.y == pytest.approx(2 + np.exp(-0.8), abs=1e-6)
    np.testing.assert_allclose(jax.grad(lambda times: alarm(times).event.t)(TIMES), [0, 1, 0])
    spill = gee.Event(lambda t, y, a: y - 0.4, 1, reset=lambda t, y, a: 0.0)
    sol = dosed(event=spill, t_span=(0, 2.5))
    assert sol.crossings.t[:3].tolist() == TIMES.tolist() and sol.ys[0] == 0


def test_algebraic_components_follow_an_impulse_and_a_switch():
    def f(t, y, _):
        return jnp.array([-y[0], y[1] ** 3 + y[1] - y[0] - jnp.where(t > 2, 1, 0)])

    ts, impulses = np.array([1, 1.5, 3]), gee.Impulses([1.0], lambda t, y, _, i: y.at[0].add(2))
    options = {"method": "stiff", "mass": np.diag([1, 0]), "impulses": impulses, "save_at": ts}
    sol = gee.solve(f, (0, 3), np.zeros(2), **options)
    np.testing.assert_allclose(
        sol.ys[:, 1] ** 3 + sol.ys[:, 1], 2 * np.exp(1 - ts) + (ts > 2), atol=1e-5
    )
    assert sol.stats.rejected < 10


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gee.Impulses([1], 3), "function is 3"),
        (lambda: gee.solve(decay, (0, 1), 1.0, 1.0, impulses=[0.5]), "Give gee.Impulses"),
        (lambda: dosed(np.ones((2, 2))), r"impulses has shape \(2, 2\)"),
        (
            lambda: gee.solve(
                decay, (0, 1), 1.0, 1.0, impulses=gee.Impulses([0], lambda t, y, k, i: AMOUNTS[i])
            ),
            r"jnp.asarray\(table\)\[i\]",
        ),
        (lambda: dosed(amounts=np.full(3, np.nan)), "not finite"),
    ],
)
def test_wrong_arguments(make, words):
    with pytest.raises((ValueError, TypeError, gee.SolveError), match=words):
        make()
