"""The branches that f takes by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gee_jax as gee
from gee_jax._api.request import Call, make_request

WIDTH = 1e-6
# Each is 1 over a time of w from a, and else 0; or has that area.
PULSES = {
    "where": lambda t, a, w: jnp.where((t > a) & (t < a + w), 1.0, 0),
    "heaviside": lambda t, a, w: jnp.heaviside(t - a, 0.5) - jnp.heaviside(t - a - w, 0.5),
    "select": lambda t, a, w: jnp.select([t < a, t < a + w], [0.0, 1.0], 0.0),
    "cond": lambda t, a, w: lax.cond(t < a, lambda: 0.0, lambda: jnp.where(t < a + w, 1.0, 0)),
    "piecewise": lambda t, a, w: jnp.piecewise(t, [t < a, t >= a + w], [0.0, 0.0, 1.0]),
    "abs": lambda t, a, w: (abs(t - a - w / 2) < w / 2).astype(float),
    "remainder": lambda t, a, w: jnp.where((t - a + 100) % 10 < w, 1.0, 0),
    "floor": lambda t, a, w: jnp.floor((t - a) / 7) - jnp.floor((t - a - w) / 7),
    "index": lambda t, a, w: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([a, a + w]), t)],
    "interp": lambda t, a, w: jnp.interp(t, a + w * np.array([0, 0.5, 1]), np.array([0.0, 2, 0])),
    "square": lambda t, a, w: jnp.where((t - a - w / 2) ** 2 < w**2 / 4, 1.0, 0),
    "logarithm": lambda t, a, w: jnp.where(
        (jnp.log(t / a) > 0) & (jnp.exp(t - a) < jnp.exp(w)), 1.0, 0
    ),
    "scan": lambda t, a, w: lax.scan(
        lambda total, x: (total + x[1] * (t > x[0]).astype(float), None),
        0.0,
        jnp.array([[a, 1], [a + w, -1]]),
    )[0],
    "hoisted": lambda t, a, w: jax.grad(jax.checkpoint(repeated, policy=SAVE_ALL))(1.0, t, a, w),
}
SAVE_ALL = jax.checkpoint_policies.everything_saveable


def repeated(k, *times):
    """Under a derivative, JAX moves the pulse out of the loop, into a call of its own."""

    def more(total, _):
        return total + k * k * PULSES["where"](*times) / 4, None

    return lax.scan(more, 0.0, length=2)[0]


def pulsed(pulse, a, w, t_span=(0, 1), **options):
    return gee.solve(lambda t, y, p: pulse(t, *p) / p[1] - y, t_span, 0.0, (a, w), **options)


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.long
def test_a_narrow_pulse_is_seen_and_so_is_its_time(name):
    sol = pulsed(PULSES[name], 0.37, WIDTH)
    assert sol.ys[0] == pytest.approx(np.exp(0.37 + WIDTH / 2 - 1), abs=1e-6)
    assert sol.stats.steps + sol.stats.rejected < 40
    slope = jax.jacfwd(lambda a: pulsed(PULSES[name], a, 1e-3).ys[0])(0.37)
    assert slope == pytest.approx(np.exp(0.3705 - 1), abs=1e-5)


@pytest.mark.parametrize(
    "way",
    [
        {},
        {"backend": "xla"},
        {"method": "stiff"},
        {"steps": gee.GlobalTol()},
        {"steps": gee.LocalTol(stops=[0.3, 0.5])},
        {"save_at": "steps"},
        {"impulses": gee.Impulses([0.3], lambda t, y, *_: y)},
    ],
    ids=["kernel", "xla", "stiff", "global", "stops", "steps", "impulse"],
)
@pytest.mark.long
def test_the_gradient_by_switching_times(way):
    def exact(a, w):
        return jnp.exp(a - 1) * jnp.expm1(w) / w

    found = gee.grad_with_error(
        lambda *x: pulsed(PULSES["where"], *x, **way),
        lambda ys: ys[jnp.isfinite(ys).sum() - 1],
        argnums=(0, 1),
    )(0.3, 0.2)
    assert found.ok
    np.testing.assert_allclose(
        np.add(found.grad, found.grad_error), jax.grad(exact, (0, 1))(0.3, 0.2), atol=1e-6
    )
    np.testing.assert_allclose(found.grad, jax.grad(exact, (0, 1))(0.3, 0.2), atol=2e-5)


def test_backward_and_far_from_zero_and_in_float32():
    back = pulsed(PULSES["where"], 1e4 + 0.37, 1e-3, (1e4 + 1, 1e4))
    assert back.ys[0] == pytest.approx(-np.exp(0.3705), abs=1e-5)
    with jax.enable_x64(False):
        sol = pulsed(PULSES["where"], 0.375, 2.0**-20)
    assert sol.ys.dtype == np.float32 and sol.ys[0] == pytest.approx(np.exp(-0.625), abs=1e-5)


@pytest.mark.parametrize(
    ("on", "share"),
    [
        (lambda t: t % 0.1 < 1e-6, 1e-5),
        (lambda t: jnp.cos(20 * np.pi * (t - 0.03)) > np.cos(1e-3 * np.pi), 1e-3),
        (lambda t: jnp.sign(jnp.sin(20 * np.pi * t)) > 0, 0.5),
        (lambda t: 1 - jnp.cos(20 * np.pi * t) > 0, 1.0),
    ],
)
def test_a_train_of_pulses(on, share):
    sol = gee.solve(lambda t, y, _: on(t).astype(float) / share, (0, 10), 0.0)
    assert sol.ys[0] == pytest.approx(10, rel=1e-6) and sol.stats.steps < 1000


def test_a_smooth_f_and_a_branch_on_y_pay_nothing():
    for f in (
        lambda t, y, k: jnp.sin(t) * jnp.where(k > 0, y, 0),
        lambda t, y, k: jnp.where(y > t, 1.0, y),
    ):
        assert not make_request(
            f, (0, 1), 1.0, 1.0, None, Call("gee6", None, None)
        ).spec.plan.model.has_jumps


@pytest.mark.long
def test_more_switches_than_steps_are_left_to_the_step_control():
    knots = np.linspace(0, 1, 100_001)

    def solver(k):
        f = lambda t, y, k: jnp.interp(t, knots, knots**2) - k * y  # noqa: E731
        return gee.solve(f, (0, 1), 0.0, k, max_steps=400)

    assert solver(0.0).ys[0] == pytest.approx(1 / 3, abs=1e-6)
    assert not gee.grad_with_error(solver, lambda ys: ys[-1])(0.0).ok


@pytest.mark.parametrize("pulse", [lambda t: t % 12 < 0.1, lambda t: jnp.sin(jnp.pi * t / 12) > 0])
def test_a_switch_at_the_end_of_the_span_costs_nothing(pulse):
    def run(t1):
        def f(t, y, _):
            return jnp.where(pulse(t), 50.0, 0.0) - y

        return gee.solve(f, (0, t1), 0.0, steps=gee.GlobalTol(1e-8, 1e-11))

    at_switch, before = run(48.0), run(47.9)
    np.testing.assert_allclose(at_switch.ys, before.ys * np.exp(-0.1), rtol=1e-7, atol=2e-11)
    assert int(at_switch.stats.evals) < 1.1 * int(before.stats.evals)


@pytest.mark.long
def test_second_derivatives_by_a_curved_level():
    def end(c):
        return gee.solve(lambda t, y, c: jnp.where(jnp.sin(t) > c, 1.0, 0), (0, 4), 0.0, c).ys[0]

    assert jax.hessian(end)(0.5) == pytest.approx(-2 * 0.5 / 0.75**1.5)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.long
def test_a_second_derivative_may_move_tied_switches_that_the_first_left_in_place(dense):
    def amount(flows, times):
        def f(t, y, _):
            return jnp.where(t < times[0], flows[0], 0) + jnp.where(t >= times[1], flows[1], 0) - y

        return gee.solve(f, (0, 2), 0.0, steps=gee.LocalTol(1e-9, 1e-9), dense=dense).ys[0]

    mixed = jax.jacfwd(jax.grad(amount), 1)(jnp.array([1.0, 3]), jnp.ones(2))
    np.testing.assert_allclose(mixed, np.diag([1, -1]) / np.e, atol=1e-7)
