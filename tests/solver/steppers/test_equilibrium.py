"""When a solve is at rest, and the derivative of the state there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import gee_jax as gee

REST, ENDLESS = gee.SteadyState(1e-9, 1e-9), (0, np.inf)


def exchange(t, y, k):
    flow = k[0] * y[0] - k[1] * y[1]
    return jnp.array([-flow, flow])


@pytest.mark.parametrize("method", ["gee6s", "stiff"])
@pytest.mark.long
def test_a_warm_start_has_the_derivatives_of_the_equilibrium_that_keeps_its_total(method):
    def found(x):
        return gee.solve(exchange, ENDLESS, x[2:], x[:2], event=REST, method=method).ys[0, 0]

    def exact(x):
        return x[2:].sum() * x[1] / x[:2].sum()

    for x in ([1.0, 3, 3, 1], [1.0, 3, 0, 4]):
        x = jnp.array(x)
        np.testing.assert_allclose(jax.grad(found)(x), jax.grad(exact)(x), atol=1e-8)
    if method == "stiff":
        np.testing.assert_allclose(jax.hessian(found)(x), jax.hessian(exact)(x), atol=1e-7)


@pytest.mark.long
def test_a_slow_pool_that_is_empty_and_one_that_has_no_outflow():
    def estimate(outflow):
        def f(t, y, p):
            return jnp.array([1 - y[0], p[0] * y[0] - p[1] * y[1]])

        def solver(feed):
            return gee.solve(
                f,
                ENDLESS,
                jnp.zeros(2),
                (feed, outflow),
                event=REST,
                save_fn=lambda t, y, p: 2 * y[1],
            )

        return gee.grad_with_error(solver, lambda ys: ys[0])(0.0)

    for outflow in (1e-2, 1e-8):
        assert estimate(outflow).grad == pytest.approx(2 / outflow, rel=1e-6)
    endless = estimate(0.0)
    assert abs(endless.grad_error) > abs(endless.grad) / 2


@pytest.mark.long
def test_the_final_size_of_an_epidemic_lies_on_a_line_of_equilibria():
    def spared(r):
        def f(t, y, r):
            return jnp.array([-r * y[0] * y[1], (r * y[0] - 1) * y[1]])

        return gee.solve(f, ENDLESS, jnp.array([0.99, 0.01]), r, event=gee.SteadyState()).ys[0, 0]

    s = -lambertw(-2 * 0.99 * np.exp(-2)).real / 2
    assert jax.grad(spared)(2.0) == pytest.approx((s - 1) / (1 / s - 2), abs=2e-5)


@pytest.mark.long
def test_rest_is_judged_by_the_rates_of_all_variables():
    def f(t, y, level):
        return jnp.array([1e-9 * (level - y[0]), y[1] - 1e4 * (y[0] - 1)])

    def rest(level):
        options = {"mass": np.diag([1e-9, 0]), "method": "stiff", "event": gee.SteadyState()}
        return gee.solve(f, ENDLESS, jnp.array([0, -1e4]), level, **options).ys[0]

    value, slope = jax.jvp(rest, (1.0,), (1.0,))
    np.testing.assert_allclose(value, [1, 0], atol=2e-6)
    np.testing.assert_allclose(slope, [1, 1e4])


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.long
def test_doses_and_switches_come_before_the_test_for_rest(direction):
    def rest(dose_time, start, after):
        def f(t, y, start):
            infusing = (direction * t > start) & (direction * t < start + 1)
            return direction * jnp.array([jnp.where(infusing, 2, 0) - y[0], y[0]])

        dose = gee.Impulses([direction * dose_time], lambda t, y, _, i: y.at[0].add(1))
        event = gee.SteadyState(1e-9, 1e-9, after=direction * after)
        return gee.solve(f, (0, direction * np.inf), np.zeros(2), start, event=event, impulses=dose)

    cases = {
        (0, 99, -1): 1,
        (99, 0, -1): 2,
        (5, 99, -1): 0,
        (5, 99, 5): 1,
        (99, 5, 5): 2,
        (0, 50, 50): 3,
    }
    for case, total in cases.items():
        assert rest(*map(float, case)).ys[0, 1] == pytest.approx(total, abs=1e-5)
    assert rest(99.0, 99.0, 7.0).event.t == pytest.approx(7 * direction)


@pytest.mark.parametrize("after", ["soon", np.nan, [1.0, 2.0]])
def test_a_wrong_time_for_after(after):
    with pytest.raises((TypeError, ValueError), match="after .*Give .* time"):
        gee.SteadyState(after=after)


@pytest.mark.long
def test_a_state_that_is_far_from_any_equilibrium_keeps_its_own_derivative():
    def grown(p):
        def f(t, y, p):
            return p[0] * jnp.exp(-p[1] * t) * y

        return gee.solve(f, ENDLESS, 1.0, p, event=gee.SteadyState()).ys[0]

    np.testing.assert_allclose(jax.grad(grown)(jnp.ones(2)), [np.e, -np.e], rtol=1e-4)

    def leaking(k):
        def f(t, y, k):
            return exchange(t, y, k) - 1e-8 * y

        return gee.solve(f, ENDLESS, jnp.full(2, 0.5), k, event=gee.SteadyState()).ys[0, 0]

    np.testing.assert_allclose(jax.grad(leaking)(jnp.ones(2)), [-0.25, 0.25], rtol=1e-4)


def test_a_steady_state_can_be_made_a_plain_event():
    event = gee.SteadyState(rtol=0, atol=1e-3).as_event(lambda t, y, _: -y)
    sol = gee.solve(lambda t, y, _: -y, ENDLESS, 1.0, event=event, steps=gee.LocalTol(1e-9, 1e-12))
    assert sol.ts[0] == pytest.approx(np.log(1000))


@pytest.mark.parametrize(
    ("y0", "t1", "steps"),
    [(0.0, 50, None), (1.0, np.inf, None), (1.0, 200, gee.FixedStep(0.1))],
    ids=["a switch beyond t1", "a warm start", "fixed steps"],
)
@pytest.mark.parametrize("later_inflow", [0.0, 1.005])
@pytest.mark.long
def test_rest_is_that_of_the_present_branch(y0, t1, steps, later_inflow):
    def f(t, y, p):
        return jnp.where(t < 100, p[0], p[1]) - p[2] * y

    def end(p):
        return gee.solve(f, (0, t1), y0, p, event=gee.SteadyState(1e-5, 1e-5), steps=steps).ys[-1]

    np.testing.assert_allclose(
        jax.grad(end)(jnp.array([1, later_inflow, 1])), [1, 0, -1], atol=1e-4
    )


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, k: jnp.where(t < 15, k * jnp.exp(-t), -1),
        lambda t, k: k * jnp.exp(-t) - jax.nn.relu(t - 100) + abs(t - 50) + jnp.minimum(t, 60) - 50,
        lambda t, k: k * jnp.exp(-(t % 40)) - jnp.floor(t / 30),
    ],
)
@pytest.mark.long
def test_a_rate_that_fades_before_a_later_switch(rate):
    def end(k):
        rest = gee.SteadyState(1e-6, 1e-6)
        return gee.solve(lambda t, y, k: rate(t, k) * y, (0, 200), 1.0, k, event=rest).ys[-1]

    assert jax.grad(end)(1.0) == pytest.approx(np.e, 1e-4)
