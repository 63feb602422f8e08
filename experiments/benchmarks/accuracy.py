"""Tolerances and estimates against true errors, on DETEST and the paper's problems.

`--method FILE` judges a search's candidate. It fails if any solve is `ok` beyond its tolerance.
"""

import sys
import warnings
from collections import defaultdict
from typing import Any

import diffrax
import harness
import jax
import numpy as np
from scipy.integrate import solve_ivp

import gee_jax as gee
from gee_jax.problems import DETEST, PAPER, Problem

GLOBAL = np.array([1e-3, 1e-5, 1e-7])
LOCAL = 10.0 ** -np.arange(2, 13.1, 0.5)
SHARP_AT = [8, 12]
GOALS = 10.0 ** -np.arange(4, 11)
SAVED_TIMES = 10


def scipy_solve(problem: Problem, f: Any, ts: np.ndarray, method: str, tolerance: float) -> Any:
    """NaN where it failed, which counts as above the tolerance."""
    sol = solve_ivp(f, problem.t_span, problem.y0, method, ts, rtol=tolerance, atol=tolerance)
    return sol.y.T if sol.success else np.full((len(ts), problem.y0.size), np.nan)


def tsit5(problem: Problem, ts: np.ndarray, tolerances: np.ndarray) -> tuple[Any, Any]:
    def one(tolerance: Any) -> Any:
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(problem.f),
            diffrax.Tsit5(),
            *problem.t_span,
            None,
            problem.y0,
            problem.args,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            saveat=diffrax.SaveAt(ts=ts),
            max_steps=200_000,
            throw=False,
        )
        return sol.ys, 6 * sol.stats["num_steps"] + 2

    return jax.tree.map(np.asarray, jax.lax.map(one, tolerances))


def evals_for(goal: float, errors: np.ndarray, evals: np.ndarray) -> float:
    """The calls of f that reach this true error, from the runs within a factor 20 of it."""
    near = abs(np.log10(np.maximum(errors, 1e-300) / goal)) < 1.3
    if near.sum() < 2 or not np.nanmin(errors) < goal < np.nanmax(errors):
        return np.nan
    return float(np.exp(np.mean(np.log(evals[near]) + np.log(errors[near] / goal) / 6)))


def measure(problem: Problem, method: str) -> dict[str, Any]:
    ts = np.linspace(*problem.t_span, SAVED_TIMES + 1)[1:]
    f = jax.jit(lambda t, y: problem.f(t, y, problem.args))
    exact = problem.exact(ts) if problem.exact else scipy_solve(problem, f, ts, "DOP853", 3e-14)

    def ours(control: Any, tolerances: np.ndarray) -> Any:
        call = (problem.f, problem.t_span, problem.y0, problem.args)
        options = {"method": method, "save_at": ts, "throw": False}
        sols = [gee.solve(*call, steps=control(x, x), **options) for x in tolerances]
        return jax.tree.map(lambda *leaves: np.array(leaves), *sols)

    def shares(ys: Any) -> np.ndarray:
        return (abs(exact - ys) / (1 + np.abs(ys))).max(axis=(1, 2)) / GLOBAL

    def size(errors: np.ndarray) -> np.ndarray:
        return abs(errors).max(axis=(1, 2))

    held, local = ours(gee.GlobalTol, GLOBAL), ours(gee.LocalTol, LOCAL)
    peer, peer_evals = tsit5(problem, ts, LOCAL)
    at_global = np.isin(np.log10(LOCAL).round(1), np.log10(GLOBAL).round(1))
    found = {
        "GlobalTol": shares(held.ys),
        "LocalTol": shares(local.ys[at_global]),
        **{
            f"SciPy {name}": shares([scipy_solve(problem, f, ts, name, x) for x in GLOBAL])
            for name in ("RK45", "DOP853")
        },
        "Diffrax Tsit5": shares(peer[at_global]),
        "ok": held.ok,
        "passes": held.stats.evals / held.stats.last_pass_evals,
        "misfit": (size(exact - local.corrected) / size(exact - local.ys))[SHARP_AT],
    }
    for name in ("corrected", "ys"):
        errors = size(exact - getattr(local, name))
        found[name] = [
            evals_for(goal, errors, local.stats.evals)
            / evals_for(goal, size(exact - peer), peer_evals)
            for goal in GOALS
        ]
    return found


def report(results: dict[str, np.ndarray]) -> str:
    solvers = ["GlobalTol", "LocalTol", "SciPy RK45", "SciPy DOP853", "Diffrax Tsit5"]
    rows = [
        [name, f"{(~(x <= 1)).sum()} of {x.size}", f"{np.nanmedian(x):.2g}", f"{np.nanmax(x):.2g}"]
        for name, x in ((name, results[name]) for name in solvers)
    ]
    head = ["solver", "above the tolerance, or failed", "median error / tolerance", "largest"]
    misfit, ok = results["misfit"], results["ok"]
    figures = {
        "`GlobalTol` is `ok`": f"{ok.sum()} of {ok.size}",
        "`GlobalTol` is `ok` but wrong": (ok & ~(results["GlobalTol"] <= 1)).sum(),
        "all passes over the last, median": f"{np.median(results['passes']):.2f}",
        "`LocalTol` at 1e-6 and 1e-8: estimate within 10%": f"{np.mean(misfit <= 0.1):.0%}",
        "the same, within 50%": f"{np.mean(misfit <= 0.5):.0%}",
    }
    for name in ("corrected", "ys"):
        label = f"calls of f over Tsit5's at equal error (1e-4 to 1e-10), `{name}`, median"
        figures[label] = f"{np.nanmedian(results[name]):.2f}"
    tables = (head, rows), (["figure", "measured"], list(figures.items()))
    return "\n\n".join(harness.markdown(*table) for table in tables)


if __name__ == "__main__":
    options = harness.options(__doc__, method=gee.DEFAULT_METHOD)
    warnings.simplefilter("ignore", RuntimeWarning)
    collected = defaultdict(list)
    for each in (*DETEST, *PAPER):
        for key, values in measure(each, options.method).items():
            collected[key].append(values)
        print(each.name, "error / tolerance:", collected["GlobalTol"][-1].round(2), file=sys.stderr)
        jax.clear_caches()
    arrays = {key: np.array(values) for key, values in collected.items()}
    harness.publish("accuracy", report(arrays), options.write)
    sys.exit(int((arrays["ok"] & ~(arrays["GlobalTol"] <= 1)).any()))
