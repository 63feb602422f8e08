"""GlobalTol: never `ok` with a true error above the tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import CHEAP, decay, oscillator, reference, wave


def share_of_tolerance(sols, exact, tolerances):
    ys = np.asarray(sols.ys)
    shares = abs(exact - ys) / (1 + abs(ys))
    return shares.reshape(len(ys), -1).max(axis=1) / tolerances


@pytest.mark.parametrize(
    "name", ["prince42", "kulikov2013", "detest_a2", "detest_c2", "detest_d5", "detest_e2"]
)
@pytest.mark.mostly_long
def test_tolerance_holds_at_every_saved_time(name):
    problem, tolerances = get_problem(name), np.geomspace(1e-2, 1e-8, 25)
    ts = np.linspace(*problem.t_span, 41)
    steps = gee.GlobalTol(tolerances, tolerances)
    sols = gee.solve_batch(
        problem.f,
        problem.t_span,
        problem.y0,
        problem.args,
        in_axes={"steps": 0},
        steps=steps,
        save_at=ts,
    )
    shares = share_of_tolerance(sols, reference(problem, ts), tolerances)
    assert sols.ok.all()
    assert shares.max() <= 1
    # A2 damps its errors, so the margin for unseen kinks decides its steps.
    assert np.median(shares) > (0.01 if name == "detest_a2" else 0.05)


@given(st.integers(0, 10**6), st.floats(2, 10), st.floats(-6, 6))
def test_tolerance_holds_on_random_linear_systems(seed, digits, t1):
    random, tolerance = np.random.default_rng(seed), 10**-digits
    matrix, y0 = random.normal(size=(3, 3)), random.normal(size=3)
    sol = gee.solve(
        lambda t, y, m: m @ y, (0, t1), y0, matrix, steps=gee.GlobalTol(tolerance, tolerance)
    )
    assert (abs(expm(matrix * t1) @ y0 - sol.ys[0]) <= tolerance * (1 + abs(sol.ys[0]))).all()


ROUGH = {
    "jump": (lambda t, y, c: jnp.where(t < c, 1.0, -1.0) * y, lambda c: np.exp(2 * c - 2)),
    "kink": (lambda t, y, c: abs(t - c) * y, lambda c: np.exp((c**2 + (2 - c) ** 2) / 2)),
    "root": (lambda t, y, c: jnp.sqrt(abs(t - c)), lambda c: 1 + (c**1.5 + (2 - c) ** 1.5) / 1.5),
    "switch": (lambda t, y, c: jnp.where(y < 1 + c, 1.0, 3.0), lambda c: 7 - 2 * c),
}


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
@pytest.mark.parametrize("name", ROUGH)
def test_an_undeclared_discontinuity_gives_no_false_ok(name):
    (f, exact), random = ROUGH[name], np.random.default_rng(0)
    places, tolerances = random.uniform(0.1, 1.9, 500), 10 ** random.uniform(-9, -3, 500)
    steps = gee.GlobalTol(tolerances, tolerances)
    sols = gee.solve_batch(f, (0, 2), 1.0, places, in_axes={"args": 0, "steps": 0}, steps=steps)
    shares = share_of_tolerance(sols, exact(places)[:, None], tolerances)
    assert sols.ok.sum() > 400
    assert shares[np.asarray(sols.ok)].max() <= 1


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rounding_floor_gives_no_false_ok(dtype):
    problem, tolerances = get_problem("detest_d1"), np.finfo(dtype).eps * np.geomspace(0.1, 1e5, 60)
    y0, steps = np.array([1, 0, 0, 1], dtype), gee.GlobalTol(tolerances, tolerances)
    sols = gee.solve_batch(problem.f, (0, 20), y0, in_axes={"steps": 0}, steps=steps)
    shares = share_of_tolerance(
        sols, np.array([np.cos(20), np.sin(20), -np.sin(20), np.cos(20)]), tolerances
    )
    assert sols.ok[-10:].all() and "rounding floor" in sols.status[0]
    assert shares[np.asarray(sols.ok)].max() <= 1


def test_a_blind_estimate_gives_no_false_ok():
    def f(t, y, args):
        return jnp.array([1.0, y[0] ** 3 / 6, 4 * y[0] ** 4])

    tolerances = np.geomspace(1e-3, 1e-9, 13)
    steps = gee.GlobalTol(tolerances, tolerances)
    sols = gee.solve_batch(
        f, (0, 5), np.zeros(3), in_axes={"steps": 0}, steps=steps, method="rk32g1"
    )
    assert sols.ok.all()
    assert share_of_tolerance(sols, np.array([5, 5**4 / 24, 0.8 * 5**5]), tolerances).max() <= 1


def test_chaos_is_named():
    problem = get_problem("lorenz")
    sol = gee.solve(
        problem.f, (0, 100), problem.y0, problem.args, steps=gee.GlobalTol(), throw=False
    )
    assert "chaos" in sol.status


def test_a_carried_error_above_the_tolerance_is_named():
    sol = gee.solve(
        decay, (0, 1), 1.0, 0.1, error0=1e-3, steps=gee.GlobalTol(), method=CHEAP, throw=False
    )
    assert sol.status.code == gee.Code.CARRIED_ERROR


def test_tolerance_holds_at_every_step_and_between():
    steps = gee.GlobalTol(1e-6, 1e-6)
    sol = gee.solve(
        oscillator, (0, 20), wave(0, 2.0), 2.0, steps=steps, save_at="steps", dense=True
    )
    for each in (sol, sol.evaluate(np.linspace(0, 20, 999))):
        assert (abs(wave(each.ts, 2.0) - each.ys) <= 1e-6 * (1 + abs(each.ys))).all()
    assert sol.stats.passes >= 2 and sol.stats.evals > sol.stats.last_pass_evals
