import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import CHEAP, ROOT, decay, misfit, oscillator, reference, slope, wave

PETSC = json.loads((ROOT / "tests/data/petsc-glee.json").read_text())["runs"]


@pytest.mark.parametrize("run", PETSC, ids=lambda run: f"{run['problem']}-{run['method']}")
def test_agrees_with_petsc(run):
    f, steps = get_problem(run["problem"]).f, gee.FixedStep(n=run["steps"])
    sol = gee.solve(f, run["t_span"], np.array(run["y0"]), method=run["method"], steps=steps)
    np.testing.assert_allclose(sol.ys[0], run["y"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(sol.errors[0], run["error"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", gee.list_methods())
def test_y_has_order_p_and_corrected_one_more(name):
    order, problem = gee.get_method(name).order, get_problem("kepler")
    counts = np.array([2, 3, 4]) * {2: 2000, 3: 500, 4: 150, 5: 60, 6: 45, 8: 16}[order]
    sols = gee.solve_batch(
        problem.f,
        (0, 2),
        problem.y0,
        in_axes={"steps": 0},
        method=name,
        steps=gee.FixedStep(n=counts // 2),
    )
    exact = problem.exact(np.array([[2.0]]))
    assert slope(counts, np.abs(exact - sols.ys).max(axis=(1, 2))) == pytest.approx(order, abs=0.3)
    measured = slope(counts, np.abs(exact - sols.corrected).max(axis=(1, 2)))
    assert measured == pytest.approx(order + 1, abs=0.4)


@pytest.mark.parametrize(
    "steps", [gee.FixedStep(n=7), gee.LocalTol(1e-5, 1e-5), gee.GlobalTol(1e-4, 1e-4)]
)
def test_evals_counts_the_calls_of_f(steps):
    calls = []

    def f(t, y, args):
        jax.debug.callback(lambda: calls.append(1))
        return -y

    sol = gee.solve(f, (0, 1), 1.0, steps=steps, save_at=[0.3, 1.0], method="gee4")
    jax.effects_barrier()
    assert len(calls) == sol.stats.evals


def test_first_same_as_last_is_reused():
    method = gee.get_method("rk32g1")
    sol = gee.solve(decay, (0, 1), 1.0, 1.0, method=method, steps=gee.FixedStep(n=100))
    assert method.evals < method.stages
    assert sol.stats.evals <= 100 * method.evals + 2


def test_rounding_is_folded_into_the_estimate_in_float32():
    problem = get_problem("lotka_volterra")
    y0, steps = problem.y0.astype(np.float32), gee.FixedStep(n=100_000)
    sol = gee.solve(problem.f, (0, 10), y0, problem.args, steps=steps)
    assert sol.ys.dtype == sol.errors.dtype == sol.ts.dtype == np.float32
    assert misfit(sol, reference(problem, [10.0])) < 0.2


def test_time_does_not_drift_over_a_million_steps():
    sol = gee.solve(
        lambda t, y, _: jnp.cos(t), (0, 100), np.float32(0), method=CHEAP, steps=gee.FixedStep(1e-4)
    )
    assert sol.stats.steps == 10**6
    assert sol.ts[0] == 100
    assert abs(float(sol.corrected[0]) - np.sin(100)) < 1e-5


def test_pytree_with_complex_and_empty_leaves():
    def f(t, y, args):
        return {"z": 1j * y["z"], "pair": (-y["pair"][0], y["pair"][1])}

    y0 = {"z": np.array([1, 2j]), "pair": (np.ones((2, 4)), np.ones(0))}
    sol = gee.solve(f, (0, 1), y0, save_at=[0.5, 1.0], steps=gee.LocalTol(1e-9, 1e-9), method=CHEAP)
    np.testing.assert_allclose(sol.corrected["z"][1], np.exp(1j) * y0["z"], atol=1e-9)
    np.testing.assert_allclose(sol.corrected["pair"][0][0], np.exp(-0.5), atol=1e-9)
    assert sol.errors["pair"][1].shape == (2, 0)


def test_last_fixed_step_is_shortened():
    sol = gee.solve(
        decay, (0, 1), 1.0, 1.0, method=CHEAP, steps=gee.FixedStep(0.3), save_at="steps"
    )
    np.testing.assert_allclose(sol.ts, [0, 0.3, 0.6, 0.9, 1])
    assert misfit(sol, np.exp(-sol.ts)) < 0.1


def test_grid_backward():
    ts = np.linspace(1.5, 0, 80) ** 2
    y0 = wave(ts[0], 2.0)
    sol = gee.solve(
        oscillator, (ts[0], 0), y0, 2.0, method=CHEAP, steps=gee.Grid(ts), save_at="steps"
    )
    np.testing.assert_array_equal(sol.ts, ts)
    assert misfit(sol, wave(ts, 2.0)) < 0.05


def test_error0_continues_a_solve():
    def run(span, y0, error0):
        return gee.solve(
            oscillator, span, y0, 1.0, error0=error0, method=CHEAP, steps=gee.FixedStep(0.125)
        )

    start = (np.array([1.0, 0.0]), np.zeros(2))
    half, whole = run((0, 2), *start), run((0, 4), *start)
    rest = run((2, 4), half.ys[0], half.errors[0])
    np.testing.assert_allclose(rest.ys, whole.ys, rtol=1e-13)
    np.testing.assert_allclose(rest.errors, whole.errors, rtol=1e-10)


@pytest.mark.parametrize("name", ["gee3", "gee8"])
def test_large_weights_keep_the_clock_right(name):
    sol = gee.solve(lambda t, y, _: 1.0, (0, 1), 0.0, method=name, steps=gee.FixedStep(n=1))
    assert (sol.ys[0], sol.errors[0]) == (1, 0)
