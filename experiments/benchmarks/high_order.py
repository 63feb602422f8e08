"""`gee8` at tight tolerances, and `gee5osc` on a long oscillation. No search ranked on these."""

import warnings
from functools import partial
from typing import Any

import harness
import jax
import numpy as np
import speed
from scipy.integrate import solve_ivp
from unranked import UNRANKED
from workloads import Workload, workloads

import gee_jax as gee
from gee_jax.problems import Problem
from gee_jax.search._trials import calls_at

METHODS = ("gee6s", "gee8", "gee5osc")
GOAL, SWEEP_GOAL = 1e-9, 1e-10
TOLERANCES = np.geomspace(1e-12, 1e-4, 41)
# A few around 1e-8 and 1e-10, since one run's error may vanish by chance.
SHARP_AT = np.outer([1e-8, 1e-10], [0.7, 1, 1.4]).ravel()
PERIODS, STEPS_A_PERIOD = 10_000, 10


def on_problem(problem: Problem) -> dict[str, tuple[float, float]]:
    """For each method, its calls over DOP853's at the goal, and the share of sharp estimates."""
    f = jax.jit(lambda t, y: problem.f(t, y, problem.args))
    peer = partial(solve_ivp, f, problem.t_span, problem.y0, "DOP853")
    exact = peer(rtol=2.3e-14, atol=1e-16).y[:, -1]

    def sizes(ends: Any) -> np.ndarray:
        return (abs(exact - np.asarray(ends)) / (1 + abs(exact))).max(axis=-1)

    runs = [peer(rtol=x, atol=x) for x in TOLERANCES[:-5]]
    theirs = calls_at(GOAL, sizes([r.y[:, -1] for r in runs]), np.array([r.nfev for r in runs]), 8)
    found, tolerances, n = {}, np.r_[TOLERANCES, SHARP_AT], len(TOLERANCES)
    for method in METHODS:
        sols = gee.solve_batch(
            *(problem.f, problem.t_span, harness.as_a_user_has_it(problem.y0), problem.args),
            in_axes={"steps": 0},
            method=method,
            steps=gee.LocalTol(tolerances, tolerances),
        )
        true, left = sizes(sols.ys[:, -1]), sizes(sols.corrected[:, -1])
        order = gee.get_method(method).order + 1
        calls = calls_at(GOAL, left[:n], np.asarray(sols.stats.evals)[:n], order)
        found[method] = calls / theirs, np.mean(left[n:] <= 0.1 * true[n:])
    return found


def calls_table() -> str:
    found, rows = list(map(on_problem, UNRANKED)), []
    for method in METHODS:
        ratios, sharp = np.transpose([each[method] for each in found])
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        rows.append([f"`{method}`", f"**{np.median(ratios):.2f}**", spread, f"{sharp.mean():.0%}"])
    head = ["method", "calls over DOP853's at 1e-9, median", "range", "estimate within 10%"]
    return harness.markdown(head, rows)


def sweep_row(work: Workload) -> list[str]:
    peers = speed.taylor.sweeps(work)
    exact = peers[0](1e-16)[0]["ys"]

    def tuned(solver: speed.Solver, answer: str) -> float:
        return speed.calibrated(partial(speed.true_error, solver, answer, exact), SWEEP_GOAL)[0]

    eager, jitted = (speed.ours(work, jit, "gee8") for jit in (False, True))
    mine, theirs = tuned(eager, "corrected"), tuned(peers[0], "ys")
    runs = [partial(eager, mine), partial(jitted, mine), *(partial(x, theirs) for x in peers)]
    own, under_jit, *others = harness.best_times(runs, 0.5)
    best = min(others)
    times = map(harness.duration, (own, under_jit, best))
    return [work.name, *times, f"{best / own:.2f}×", f"{best / under_jit:.2f}×"]


def oscillation_row(method: str) -> list[str]:
    """i·y' = H·y, for a driven and detuned two-level system whose energies are ±2π."""
    hamiltonian, ts = 2 * np.pi * np.array([[0.6, 0.8], [0.8, -0.6]]), np.arange(PERIODS + 1.0)
    start = np.array([1, 0j])
    sol = gee.solve(
        *(lambda t, y, _: -1j * (hamiltonian @ y), (0, PERIODS), start),
        method=method,
        steps=gee.FixedStep(n=PERIODS * STEPS_A_PERIOD),
        save_at=ts,
        throw=False,
    )
    true, norms = start - np.asarray(sol.ys), np.linalg.norm(sol.ys, axis=1)
    misfit = abs(true - sol.errors).max() / abs(true).max()
    figures = (f"{x:.6g}" for x in (norms.max(), norms[-1]))
    return [f"`{method}`", *figures, f"{abs(true).max():.2g}", f"{misfit:.1%}"]


if __name__ == "__main__":
    options = harness.options(__doc__, only="")
    warnings.simplefilter("ignore", gee.SolveWarning)
    tables = []
    if options.only in ("", "calls"):
        tables.append(calls_table())
    if options.only in ("", "sweeps") and speed.taylor:
        head = ["sweep at 1e-10", "`gee8`", "under `jit`", "heyoka", "speed-up", "under `jit`"]
        tables.append(harness.markdown(head, [sweep_row(w) for w in workloads() if w.symbolic]))
    if options.only in ("", "oscillation"):
        head = ["10,000 periods", "largest norm of y", "last", "true error", "estimate is off by"]
        tables.append(harness.markdown(head, list(map(oscillation_row, METHODS))))
    harness.publish("high order", "\n\n".join(tables), options.write and not options.only)
