"""Sweeps under `GlobalTol`, beside Diffrax at the loosest tolerance that is as accurate."""

import sys
from functools import partial
from typing import Any

import harness
import numpy as np
from speed import PEERS, Solver, peer
from workloads import Workload, workloads

import gee_jax as gee

TOLERANCE = 1e-6
# Diffrax's tolerance is tried in steps of a quarter of a decade, down to 1e-13.
_TIGHTER = TOLERANCE * 10 ** -np.arange(0, 7.1, 0.25)


def largest_share(ys: Any, exact: np.ndarray) -> float:
    """The largest true error, divided by its tolerance."""
    return float(np.max(abs(np.asarray(ys) - exact) / (TOLERANCE * (1 + abs(exact)))))


def loosest(solver: Solver, exact: np.ndarray) -> float:
    """The first tolerance at which every value of the sweep meets ours."""
    return next(x for x in _TIGHTER.tolist() if largest_share(solver(x)[0]["ys"], exact) <= 1)


def row(work: Workload) -> list[str]:
    peers = {name: peer(work, method) for name, method in PEERS.items()}
    exact = np.asarray(peers["Dopri8"](1e-14)[0]["ys"])
    inputs = [None if x is None else harness.as_a_user_has_it(x) for x in (work.y0, work.args)]
    options: Any = {"in_axes": {work.over: 0}, "steps": gee.GlobalTol(TOLERANCE, TOLERANCE)}
    ours = partial(gee.solve_batch, work.f, (0, work.t1), *inputs, save_at=work.save_at, **options)
    sols, tolerances = ours(), [loosest(solver, exact) for solver in peers.values()]
    own, *theirs = harness.best_times([ours, *map(partial, peers.values(), tolerances)], 0.5)
    best = int(np.argmin(theirs))
    cells = [
        work.name,
        f"{sols.ok.mean():.1%} ({largest_share(sols.ys[sols.ok], exact[sols.ok]):.2f})",
        harness.duration(own),
        f"{harness.duration(theirs[best])} ({list(PEERS)[best]} at {tolerances[best]:.0e})",
        f"**{theirs[best] / own:.2g}×**",
    ]
    print(*cells, sep=" | ", file=sys.stderr)
    return cells


if __name__ == "__main__":
    write = harness.options(__doc__).write
    rows = [row(work) for work in workloads() if work.over and not work.gradient]
    head = ["work", "`ok` (largest error / tolerance)", "ours", "Diffrax", "speed-up"]
    harness.publish("global speed", harness.markdown(head, rows), write)
