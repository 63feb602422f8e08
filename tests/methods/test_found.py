"""What the methods for tight tolerances and for oscillations were searched for."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gee_jax as gee
from experiments.benchmarks.unranked import UNRANKED
from gee_jax.search import Recipe, load_recipe
from gee_jax.search._trials import calls_at
from tests.helpers import ROOT, misfit, oscillator, slope, wave


@pytest.mark.parametrize("name", ["gee8", "gee5osc"])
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
