"""LocalTol, and the cases that hurt users of other solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import CHEAP, decay, misfit, oscillator, wave

CONTROLS = [gee.LocalTol, gee.GlobalTol]


@pytest.mark.parametrize("name", ["prince42", "kulikov2013", "hull_b4"])
def test_grown_error_does_not_shrink_the_steps(name):
    """The peer restarts from the exact solution, with ε = 0, at 20 times."""
    problem, steps = get_problem(name), gee.LocalTol(1e-8, 1e-8)
    sol = gee.solve(problem.f, problem.t_span, problem.y0, steps=steps)
    ts = np.linspace(*problem.t_span, 21)
    fresh = [
        gee.solve(problem.f, (float(a), float(b)), problem.exact(a), steps=steps).stats.steps
        for a, b in itertools.pairwise(ts)
    ]
    assert int(sol.stats.steps + sol.stats.rejected) <= 1.3 * np.sum(fresh)
    assert misfit(sol, problem.exact(ts[-1:])) < 0.2


def test_the_increment_signal_takes_far_more_steps():
    problem = get_problem("prince42")
    embedded, increment = (
        gee.solve(
            problem.f,
            (0, 10),
            problem.y0,
            method="glee35",
            steps=gee.LocalTol(1e-5, 1e-5, signal=s),
            throw=False,
        )
        for s in ("embedded", "increment")
    )
    assert increment.stats.steps > 20 * embedded.stats.steps


def test_dt0_dt_min_and_dt_max():
    def run(**options):
        steps = gee.LocalTol(1e-4, 1e-4, dt0=0.001, **options)
        return gee.solve(
            decay, (0, 9), 1.0, 1.0, method=CHEAP, steps=steps, save_at="steps", throw=False
        )

    sizes = np.diff(run(dt_max=0.2).ts)
    assert sizes[0] == 0.001
    assert sizes.max() == pytest.approx(0.2)
    assert "dt_min" in run(dt_min=2.0).status


def test_tolerance_per_component():
    def run(atol):
        steps = gee.LocalTol(0.0, np.array(atol))
        return gee.solve(decay, (0, 1), np.ones(2), np.array([0.1, 5.0]), method=CHEAP, steps=steps)

    tight, loose = run([1e-3, 1e-9]), run([1e-9, 1e-3])
    assert tight.stats.steps > 10 * loose.stats.steps
    assert abs(tight.ys[0, 1] - np.exp(-5)) < 1e-7


@pytest.mark.parametrize("control", CONTROLS)
def test_stop_save_time_and_end_coincide(control):
    def f(t, y, args):
        return jnp.where(t < 1, 1.0, jnp.where(t < 2, -3.0, jnp.nan)) * y

    sol = gee.solve(
        f,
        (0, 2),
        1.0,
        steps=control(1e-7, 1e-7, stops=[2.0, 1.0, 0.0]),
        save_at=[0, 1, 1, 2],
        method=CHEAP,
    )
    np.testing.assert_allclose(sol.corrected, np.exp([0, 1, 1, -2]), atol=1e-7)
    assert sol.stats.rejected <= 4 * sol.stats.passes  # Closing in on a jump takes dozens.


def test_a_trial_step_that_makes_f_nan_is_rejected_and_gradients_stay_finite():
    def end(y0, k):
        sol = gee.solve(
            lambda t, y, k: -k * jnp.sqrt(y),
            (0, 1.99),
            y0,
            k,
            steps=gee.LocalTol(1e-8, 1e-10, dt0=5.0),
        )
        return sol.corrected[0], sol.stats.rejected

    y0 = np.array([1.0, 1.5, 4.0])
    (by_y0, by_k), rejected = jax.vmap(jax.grad(end, (0, 1), has_aux=True), (0, None))(y0, 1.0)
    root = np.sqrt(y0) - 0.995
    assert rejected[0] > 0
    np.testing.assert_allclose(by_y0, root / np.sqrt(y0), atol=1e-6)
    np.testing.assert_allclose(by_k, -1.99 * root, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("control", CONTROLS)
def test_spans_tiny_huge_far_empty_and_backward(control, dtype):
    spans = [(0.0, 1e-9), (0.0, 1e9), (1e6, 1e6 + 0.1), (3.0, 3.0), (2.0, -1.0)]
    with jax.enable_x64(dtype is np.float64):
        for t0, t1 in spans:
            rate = 1 / (t1 - t0) if t1 != t0 else 0.0
            sol = gee.solve(decay, (t0, t1), dtype(1), rate, steps=control(1e-5, 1e-5))
            assert sol.ys.dtype == dtype
            assert sol.ys[0] == pytest.approx(np.exp(-1) if rate else 1, abs=2e-5)
            assert sol.stats.steps < 40 if rate else sol.stats.steps == 0


@pytest.mark.parametrize("span", [(0.1, 0.7), (0.7, 0.1)])
def test_f_sees_the_true_t_and_only_within_the_span(span):
    def f(t, y, args):
        return jnp.where((t >= 0.1) & (t <= 0.7), 3 * t**2, jnp.nan)

    sol = gee.solve(f, span, span[0] ** 3, save_at=[0.4, span[1]])
    assert sol.stats.rejected == 0
    np.testing.assert_allclose(sol.ys, np.array([0.4, span[1]]) ** 3, atol=1e-12)


@pytest.mark.parametrize("control", CONTROLS)
def test_start_at_equilibrium(control):
    sol = gee.solve(decay, (0.0, 1e3), np.float64(0), 1.0, steps=control(1e-6, 1e-6))
    assert sol.ys[0] == sol.errors[0] == 0
    assert sol.stats.steps < 30


def test_narrow_pulse_with_dt_max():
    def f(t, y, args):
        return jnp.exp(-(((t - 6.3) / 0.01) ** 2)) / (0.01 * np.pi**0.5)

    sol = gee.solve(f, (0, 10), 0.0, steps=gee.GlobalTol(1e-6, 1e-6, dt_max=0.01))
    assert sol.ys[0] == pytest.approx(1, abs=2e-6)


@pytest.mark.parametrize("control", CONTROLS)
def test_blow_up_and_bad_y0_end_promptly(control):
    def run(y0):
        return gee.solve(lambda t, y, _: y**2, (0, 2), y0, steps=control(), throw=False)

    sol = run(1.0)
    assert not sol.ok and "blows up" in sol.status and np.isnan(sol.ys).all()
    assert sol.status.t == pytest.approx(1, abs=1e-3)
    assert sol.stats.steps < 5000
    for y0 in (np.nan, np.inf):
        sol = run(y0)
        assert (sol.status.code, sol.status.t, sol.stats.steps) == (gee.Code.BAD_Y0, 0, 0)


def test_values_not_reached_are_nan():
    sol = gee.solve(
        oscillator,
        (0, 10),
        wave(0, 1.0),
        1.0,
        steps=gee.FixedStep(0.1),
        max_steps=50,
        save_at=[1, 9],
        method=CHEAP,
        throw=False,
    )
    assert not sol.ok and sol.status.t == pytest.approx(5)
    assert (
        np.isfinite(sol.ys[0]).all() and np.isnan(sol.ys[1]).all() and np.isnan(sol.errors[1]).all()
    )


def test_a_large_error_does_not_collapse_the_step_on_an_eccentric_orbit():
    problem, tolerances = get_problem("detest_d5"), 10.0 ** -np.arange(3, 10)
    steps = [
        int(
            gee.solve(
                problem.f, (0, 20), problem.y0, steps=gee.LocalTol(x, x), throw=False
            ).stats.steps
        )
        for x in tolerances
    ]
    assert steps == sorted(steps) and steps[-1] < 600
