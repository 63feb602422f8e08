"""What the methods for tight tolerances and for oscillations were searched for."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gee_jax as gee
from experiments.benchmarks.unranked import UNRANKED
from gee_jax.search import Recipe, load_recipe
from gee_jax.search._cases import as_given
from gee_jax.search._trials import calls_at, run_method
from tests.helpers import ROOT, misfit, oscillator, slope, wave


@pytest.mark.parametrize("name", ["gee8", "gee5osc", "gee6s"])
@pytest.mark.long
def test_they_are_what_their_recipes_ask_for(name):
    method, report = gee.get_method(name), gee.check_method(name)
    assert all(report.decoupled.values()) and report.imaginary_interval >= 1.5
    assert report.abscissae[0] >= -1e-15 and report.abscissae[1] <= 1 + 1e-15
    stored = {key: value for key, value in method.source["recipe"].items() if key != "version"}
    assert Recipe(**stored) == load_recipe(ROOT / f"search/{name}.toml")


def test_gee8_interpolates_to_its_order():
    ts, counts = np.linspace(0, 12, 241), np.array([12, 18, 24])
    options = {"method": "gee8", "steps": gee.FixedStep(n=counts), "in_axes": {"steps": 0}}
    sols = gee.solve_batch(oscillator, (0, 12), wave(0, 1.0), 1.0, save_at=ts, **options)
    assert slope(counts, abs(wave(ts, 1.0) - np.asarray(sols.corrected)).max(axis=(1, 2))) > 8.5


@pytest.mark.long
def test_gee8_is_level_with_dop853_on_problems_it_was_not_ranked_on():
    tolerances, ratios = np.geomspace(1e-11, 1e-6, 16), []
    for p in UNRANKED[::4]:
        f = jax.jit(lambda t, y, p=p: p.f(t, y, p.args))
        best, *runs = (
            solve_ivp(f, p.t_span, p.y0, "DOP853", rtol=x, atol=x) for x in [3e-14, *tolerances]
        )
        steps = gee.LocalTol(tolerances, tolerances)
        sols = gee.solve_batch(
            p.f, p.t_span, p.y0, p.args, in_axes={"steps": 0}, method="gee8", steps=steps
        )
        ends = np.asarray(sols.corrected[:, -1]), np.array([run.y[:, -1] for run in runs])
        ours, theirs = (abs(x - best.y[:, -1]).max(axis=1) for x in ends)
        calls = np.asarray(sols.stats.evals), np.array([run.nfev for run in runs])
        ratios.append(calls_at(1e-9, ours, calls[0], 9) / calls_at(1e-9, theirs, calls[1], 8))
    assert np.median(ratios) < 1.1


def test_a_two_level_system_does_not_grow_in_ten_thousand_periods():
    hamiltonian, start = 2 * np.pi * np.array([[0, 1 + 0j], [1, 0]]), np.array([1, 0j])
    options = {"steps": gee.FixedStep(n=100_000), "save_at": np.arange(0, 10_001.0, 100)}
    sol = gee.solve(
        lambda t, y, _: -1j * (hamiltonian @ y), (0, 10_000), start, method="gee5osc", **options
    )
    assert (np.diff(np.linalg.norm(sol.ys, axis=1)) <= 0).all() and misfit(sol, start) < 0.1


def test_gee6s_is_stable_on_a_spring_and_its_estimate_lasts_five_thousand_periods():
    ts, start = 2 * np.pi * np.array([100, 1000, 3000, 5000]), np.array([1.0, 0])
    sol = gee.solve(
        oscillator, (0, ts[-1]), start, 1.0, method="gee6s", save_at=ts, max_steps=10**6
    )
    true, left = (abs(start[None] - x).max(axis=1) for x in (sol.ys, sol.corrected))
    assert true.max() < 2.5e-3 and (left < 0.5 * true).all()
    # SciPy's default tolerances, at which RK45 errs by 0.19.
    loose = gee.solve_ivp(lambda t, y: [y[1], -y[0]], (0, ts[0]), start, method="gee6s")
    assert loose.success and abs(loose.y[:, -1] - start).max() < 0.19


@pytest.mark.long
def test_gee6s_costs_about_as_much_as_gee6():
    problems = [as_given(problem, 1e-6) for problem in UNRANKED[::3]]
    new, old = (run_method(gee.get_method(name), problems, 1e-6) for name in ("gee6s", "gee6"))
    assert new.calls < 1.1 * old.calls and new.y_calls < 1.1 * old.y_calls
    new, old = map(gee.check_method, ("gee6s", "gee6"))
    assert new.real_interval / new.evals > old.real_interval / old.evals
