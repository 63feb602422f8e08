"""The stiff problems: who holds a tolerance, and how sharp the estimate is."""

import sys
import warnings
from functools import partial
from typing import Any

import harness
import jax
import numpy as np
from stiff_problems import by_kvaerno, by_scipy, reference, scale_of, times_of

import gee_jax as gee
from gee_jax.problems import STIFF, Problem

# Five to each of 1e-3, 1e-5 and 1e-7, since a single tolerance may be lucky. Peers get the middle.
TOLERANCES = np.outer([1e-3, 1e-5, 1e-7], [0.5, 0.7, 1, 1.4, 2]).ravel()
MIDDLE = TOLERANCES[2::5]
PEERS = ("Radau", "BDF", "LSODA", "Kvaerno5")


def in_tolerances(problem: Problem, errors: Any, ys: Any, rtols: np.ndarray) -> np.ndarray:
    """The largest error of each run; infinite for a run that failed."""
    shares = abs(np.asarray(errors)) / (scale_of(problem) + abs(np.asarray(ys)))
    return np.nan_to_num(shares.max(axis=(1, 2)) / rtols, nan=np.inf, posinf=np.inf)


def ours(problem: Problem, control: Any) -> gee.Solution:
    return gee.solve_batch(
        problem.f,
        problem.t_span,
        problem.y0,
        problem.args,
        in_axes={"steps": 0},
        method="stiff",
        steps=control(TOLERANCES, TOLERANCES * scale_of(problem)),
        save_at=times_of(problem),
    )


def measured(problem: Problem) -> dict[str, np.ndarray]:
    exact, held, plain = (
        reference(problem),
        ours(problem, gee.GlobalTol),
        ours(problem, gee.LocalTol),
    )
    true, estimate = (
        in_tolerances(problem, errors, plain.ys, TOLERANCES)
        for errors in (exact - plain.ys, plain.errors)
    )
    found = {"ok": np.asarray(held.ok), "ratio": np.where(plain.ok, estimate / true, np.inf)}
    found["ours"] = in_tolerances(problem, exact - held.ys, held.ys, TOLERANCES)
    solvers = [partial(by_scipy, problem, name) for name in PEERS[:-1]]
    for name, solver in zip(PEERS, [*solvers, jax.jit(partial(by_kvaerno, problem, problem.args))]):
        ys = np.array([solver(rtol) for rtol in MIDDLE.tolist()])
        found[name] = in_tolerances(problem, exact - ys, exact[None], MIDDLE)
    return found


def row(name: str, size: Any, found: dict[str, np.ndarray]) -> list[Any]:
    ok, ratio = found["ok"], found["ratio"]
    peers = [f"{(found[p] <= 1).sum()} of {len(found[p])} ({found[p].max():.2g})" for p in PEERS]
    held = (
        f"{(ok & (found['ours'] <= 1)).sum()} of {len(ok)} ({found['ours'][ok].max(initial=0):.2g})"
    )
    return [name, size, held, *peers, f"{ratio.min():.2f} to {ratio.max():.2f}"]


if __name__ == "__main__":
    options = harness.options(__doc__)
    warnings.simplefilter("ignore")
    results, rows = [], []
    for problem in STIFF:
        results.append(measured(problem))
        rows.append(row(f"`{problem.name}`", len(problem.y0), results[-1]))
        print(*rows[-1], sep=" | ", file=sys.stderr)
    total = {key: np.concatenate([each[key] for each in results]) for key in results[0]}
    false, ratio = (total["ok"] & (total["ours"] > 1)).sum(), total["ratio"]
    head = ["problem", "size", "`GlobalTol`", *PEERS, "`LocalTol`: estimate / true error"]
    summary = (
        f"`GlobalTol` was `ok` in {total['ok'].mean():.1%} of the runs, and falsely so in {false}. "
        f"The estimate was within a factor of 2 in {np.mean(abs(np.log2(ratio)) <= 1):.1%}, and "
        f"within 10% in {np.mean(abs(ratio - 1) <= 0.1):.1%}."
    )
    table = harness.markdown(head, [*rows, row("all", "", total)])
    harness.publish("stiff accuracy", f"{table}\n\n{summary}", options.write)
    sys.exit(int(false > 0))
