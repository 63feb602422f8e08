"""Events after which the solve goes on, and solves without an end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gee_jax as gee
from tests.helpers import decay, misfit, oscillator, wave

WAYS = [{}, {"backend": "xla"}, {"method": "stiff"}]
SPIKE = gee.Event(lambda t, v, drive: v - 1, 1, reset=lambda t, v, drive: 0.0)
BOUNCE = gee.Event(lambda t, y, e: y[0], reset=lambda t, y, e: y.at[1].multiply(-e))
TS = np.linspace(0, 5, 12)


def neuron(drive, t1=5.0, **options):
    return gee.solve(
        lambda t, v, drive: drive - v, (0, t1), 0.0, drive, **{"event": SPIKE} | options
    )


def period(drive):
    return jnp.log(drive / (drive - 1))


def voltage(drive, t):
    return drive * -jnp.expm1(-(t % period(drive)))


def ball(e, t1, y0=(1.0, 0), floor=0.0, **options):
    event = gee.Event(lambda t, y, e: y[0] - floor, reset=BOUNCE.reset)
    f = lambda t, y, e: jnp.array([y[1], -2])  # noqa: E731
    return gee.solve(f, (0, t1), jnp.array(y0), e, **{"event": event} | options)


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.long
def test_the_error_is_carried_through_resets(way):
    sol = neuron(2.0, save_at=TS, steps=gee.LocalTol(1e-7, 1e-7), **way)
    found, count = sol.crossings, int(5 / period(2.0))
    assert sol.ok and found.count == count and not sol.event.occurred
    assert found.index.tolist() == [0] * count + [-1] * (1024 - count)
    assert np.isnan(found.t[count:]).all() and np.isnan(found.y[count:]).all()
    late = period(2.0) * np.arange(1.0, count + 1) - found.t[:count]
    np.testing.assert_allclose(found.t_error[:count], late, atol=0.1 * abs(late).max())
    np.testing.assert_allclose((found.y + found.y_error)[:count], 1, atol=1e-14)
    assert misfit(sol, voltage(2.0, TS)) < 0.1 and f"crossings: {count}" in repr(sol)


@pytest.mark.parametrize(
    "steps",
    [gee.GlobalTol(1e-8, 1e-8), gee.FixedStep(0.1), gee.Grid(5 * np.linspace(0, 1, 90) ** 1.5)],
    ids=lambda steps: type(steps).__name__,
)
@pytest.mark.parametrize("output", [{"save_at": "steps"}, {"dense": True}], ids=str)
@pytest.mark.long
def test_every_control_and_output(steps, output):
    def end(drive):
        sol = neuron(drive, steps=steps, **output)
        return sol.evaluate(4.0).ys if sol.dense else sol.ys[jnp.isfinite(sol.ts).sum() - 1]

    sol = neuron(2.0, steps=steps, **output)
    sol = sol.evaluate(TS) if sol.dense else sol
    at_spike = np.isin(sol.ts, sol.crossings.t)
    assert at_spike.sum() == (0 if sol.dense else 7) and not sol.ys[at_spike].any()
    np.testing.assert_allclose(sol.ys[~at_spike], voltage(2.0, sol.ts[~at_spike]), atol=2e-8)
    true = jax.grad(voltage)(2.0, 4.0 if sol.dense else 5.0)
    assert jax.grad(end)(2.0) == pytest.approx(float(true), abs=1e-6)


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.long
def test_derivatives_of_states_and_of_times(way):
    def found(drive):
        sol = neuron(drive, save_at=TS, steps=gee.LocalTol(1e-8, 1e-8), **way)
        return jnp.append(sol.ys, sol.crossings.t[2])

    true = jax.jacfwd(lambda drive: jnp.append(voltage(drive, TS), 3 * period(drive)))(2.0)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(found)(2.0), true, atol=1e-6)


@pytest.mark.long
def test_a_gradients_error_bar_and_a_second_derivative():
    def solver(drive):
        return neuron(drive, method="gee4", steps=gee.LocalTol(1e-6, 1e-6))

    estimate = gee.grad_with_error(solver, lambda ys: ys[-1])(2.0)
    true = float(jax.grad(voltage)(2.0, 5.0) - estimate.grad)
    assert estimate.ok and estimate.grad_error == pytest.approx(true, rel=0.15)
    curvature = jax.hessian(lambda drive: solver(drive).corrected[-1])(2.0)
    assert curvature == pytest.approx(float(jax.hessian(voltage)(2.0, 5.0)), rel=1e-4)


@pytest.mark.long
def test_a_reset_that_is_undefined_elsewhere_leaves_a_batchs_gradient_finite():
    event = gee.Event(SPIKE.function, reset=lambda t, v, drive: jnp.sqrt(v - 0.99) * 0 * drive)
    drives = np.linspace(0.5, 3, 24)

    def total(drives):
        f = lambda t, v, drive: drive - v  # noqa: E731
        return gee.solve_batch(f, (0, 2), 0.0, drives, in_axes={"args": 0}, event=event).ys.sum()

    true = [jax.grad(voltage)(d, 2.0) if d > 1 else -np.expm1(-2) for d in drives]
    np.testing.assert_allclose(jax.grad(total)(drives), true, atol=1e-4)


@pytest.mark.long
def test_counted_vector_and_simultaneous_events():
    both = gee.Event(lambda t, y, w: y, terminal=False)
    third = gee.Event(lambda t, y, w: y[0], terminal=3)
    sol = gee.solve(oscillator, (0, 100), wave(0, 1.0), 1.0, event=[third, both])
    found = sol.crossings
    assert found.index[: found.count].tolist() == [0, 1, 2, 0, 1, 2, 1, 0]
    quarters = np.array([1, 1, 2, 3, 3, 4, 5, 5])
    np.testing.assert_allclose((found.t + found.t_error)[:8], quarters * np.pi / 2, atol=2e-6)
    assert sol.status.code == gee.Code.EVENT and sol.event.index == 0 and sol.ts[0] == found.t[7]


@pytest.mark.long
def test_a_reset_can_tell_which_entry_crossed():
    event = gee.Event(SPIKE.function, reset=lambda t, v, drive: jnp.where(v >= 1, 0, v))
    drives = np.array([1.5, 2, 3.7])
    sol = gee.solve(lambda t, v, drive: drive - v, (0, 5), np.zeros(3), drives, event=event)
    np.testing.assert_allclose(sol.corrected[0], voltage(drives, 5.0), atol=1e-6)
    assert np.bincount(sol.crossings.index + 1)[1:].tolist() == (5 // period(drives)).tolist()


@pytest.mark.long
def test_a_terminal_event_is_the_one_crossing():
    sol = neuron(2.0, event=SPIKE.function)
    assert sol.crossings.count == 1 and sol.crossings.t.tolist() == [sol.event.t]
    assert neuron(0.5, event=SPIKE.function).crossings.count == 0
    counted = neuron(2.0, event=gee.Event(SPIKE.function, terminal=2, reset=SPIKE.reset))
    assert counted.ys[0] == pytest.approx(1) and counted.ts[0] == pytest.approx(2 * np.log(2))


def test_backward_time():
    sol = gee.solve(lambda t, v, drive: v - drive, (0, -5), 0.0, 2.0, event=SPIKE, save_at=-TS)
    assert misfit(sol, voltage(2.0, TS)) < 0.1
    assert sol.crossings.t[1] + sol.crossings.t_error[1] == pytest.approx(-np.log(4), abs=1e-8)


@given(st.floats(0, 0.9), st.sampled_from([0.0, 1.0]), st.sampled_from(["gee6", "stiff"]))
@pytest.mark.long
def test_a_ball_that_comes_to_rest_ends_there(e, floor, method):
    sol = ball(e, 100.0, (1 + floor, 0), floor, method=method, throw=False)
    assert sol.status.code == gee.Code.PILE_UP and "pile up" in sol.status
    assert sol.status.t == pytest.approx((1 + e) / (1 - e), abs=1e-3) and sol.stats.steps < 2000


def test_a_ball_that_starts_on_the_floor_with_a_tiny_hop():
    sol = ball(1.0, 0.0105, (0.0, 1e-3), steps=gee.LocalTol(dt0=0.01))
    np.testing.assert_allclose(sol.crossings.t[:10], 1e-3 * np.arange(1, 11))


@pytest.mark.long
def test_a_full_record():
    sol = neuron(2.0, max_crossings=3, throw=False)
    assert "max_crossings" in sol.status and sol.crossings.count == 3 == len(sol.crossings.t)
    assert sol.status.t == pytest.approx(4 * np.log(2), abs=1e-5)
    assert neuron(2.0, max_crossings=7).ok


@pytest.mark.long
def test_a_global_tolerance_is_not_met_on_the_wrong_side_of_a_reset():
    offsets = np.geomspace(1e-11, 1e-3, 40)
    times = 5 * np.log(2) + np.concatenate([-offsets, offsets])
    for in_axes, t1, ts in (("save_at", 4.0, times[:, None]), ("t_span", times, None)):
        sols = gee.solve_batch(
            lambda t, v, drive: drive - v,
            (0, t1),
            0.0,
            2.0,
            in_axes={in_axes: 0},
            steps=gee.GlobalTol(1e-3, 1e-3),
            save_at=ts,
            event=SPIKE,
        )
        right = abs(sols.ys[:, 0] - voltage(2.0, times)) < 2e-3
        assert (right | ~sols.ok).all() and sols.ok.mean() > 0.8


@pytest.mark.parametrize(
    "steps", [gee.LocalTol(), gee.GlobalTol(), gee.FixedStep(0.1)], ids=lambda s: type(s).__name__
)
@pytest.mark.long
def test_an_infinite_span(steps):
    def time(k, t1=np.inf):
        sol = gee.solve(decay, (0, t1), 1.0, k, event=lambda t, y, k: y - 1e-3, steps=steps)
        return sol.event.t + sol.event.t_error

    assert time(2.0) == pytest.approx(np.log(1e3) / 2, abs=1e-4)
    assert time(-2.0, -np.inf) == pytest.approx(-np.log(1e3) / 2, abs=1e-4)
    assert jax.grad(time)(2.0) == pytest.approx(-np.log(1e3) / 4, abs=1e-3)


def test_an_infinite_span_that_no_event_ends():
    sol = gee.solve(decay, (0, np.inf), 1.0, 0.0, event=lambda t, y, k: y, throw=False)
    assert sol.status.code == gee.Code.NO_EVENT
    for event in (None, SPIKE):
        with pytest.raises(ValueError, match="for an infinite t1 an event"):
            gee.solve(decay, (0, np.inf), 1.0, 1.0, event=event)


@pytest.mark.parametrize("way", [*WAYS, {"steps": gee.GlobalTol()}, {"method": "auto"}], ids=str)
@pytest.mark.long
def test_a_steady_state(way):
    def rest(level, y0):
        f = lambda t, y, level: jnp.array([level - y[0], 50 * (y[0] ** 2 - y[1])])  # noqa: E731
        return gee.solve(f, (0, np.inf), jnp.array(y0), level, event=gee.SteadyState(), **way)

    sol = rest(2.0, [0.0, 0])
    np.testing.assert_allclose(sol.ys[0], [2, 4], atol=2e-5)
    assert 12 < sol.event.t < 16 and sol.stats.steps < 1500
    at_once = rest(2.0, [2.0, 4])
    assert at_once.event.t == 0 == at_once.event.t_error and at_once.ys.tolist() == [[2, 4]]
    assert jax.grad(lambda level: rest(level, [0.0, 0]).ys[0, 1])(2.0) == pytest.approx(4, 1e-4)


@pytest.mark.long
def test_saved_times_padded_with_nan():
    ts = np.array([[0, 0.5, 1], [0.2, np.nan, np.nan], [np.nan] * 3, [np.nan, 0.2, 0.3]])

    def sweep(k):
        return gee.solve_batch(
            decay, (0, 1), 1.0, k, in_axes={"save_at": 0}, save_at=ts[:3], steps=gee.GlobalTol()
        )

    np.testing.assert_allclose(sweep(1.0).ys, np.exp(-ts[:3]), atol=1e-6)
    gradient = jax.grad(lambda k: jnp.nansum(sweep(k).ys))(1.0)
    assert gradient == pytest.approx(-np.nansum(ts[:3] * np.exp(-ts[:3])), abs=1e-5)
    with pytest.warns(gee.SolveWarning, match="save_at is not sorted"):
        gee.solve_batch(decay, (0, 1), 1.0, 1.0, in_axes={"save_at": 0}, save_at=ts[3:])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gee.Event(SPIKE.function, terminal=-1), "terminal"),
        (lambda: gee.Event(SPIKE.function, reset=0.0), "reset is 0.0"),
        (lambda: gee.SteadyState(rtol=-1), "rtol is -1"),
        (lambda: neuron(2.0, max_crossings=0), "max_crossings is 0"),
        (
            lambda: neuron(2.0, event=gee.Event(SPIKE.function, reset=lambda *_: jnp.ones(2))),
            r"reset returned shape \(2,\)",
        ),
    ],
)
def test_wrong_arguments(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_a_function_that_starts_at_a_pole_is_not_on_its_event():
    sol = gee.solve(lambda t, y, _: 1.0, (0, 9), 0.0, event=lambda t, y, _: 4 / (y + 1e-150) - 1)
    assert sol.event.t == pytest.approx(4)
