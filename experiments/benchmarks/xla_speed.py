"""The XLA back end beside Diffrax's Tsit5, at equal true error. `--only PATTERN` picks rows.

Both run under `jit` on one device.
"""

import dataclasses
import re
import sys
import warnings
from functools import partial
from typing import Any

import diffrax
import harness
import jax
import numpy as np
from large_models import large_models
from speed import Solver, calibrated, diffrax_answers, with_gradient
from workloads import Workload

import gee_jax as gee


def our_answers(work: Workload) -> Any:
    def answers(args: Any, tolerance: Any, y0: Any) -> dict[str, Any]:
        sol = gee.solve_batch(
            *(work.f, (0, work.t1), y0, args),
            in_axes={work.over: 0},
            steps=gee.LocalTol(tolerance, tolerance),
            save_at=work.save_at,
            backend="xla",
            mesh=harness.one_cpu(),
        )
        return {"ys": sol.corrected}

    return answers


def jitted(work: Workload, answers: Any) -> Solver:
    call = jax.jit(with_gradient(answers) if work.gradient else lambda *x: (answers(*x), None))
    args, y0 = jax.tree.map(harness.as_a_user_has_it, (work.args, work.y0))
    return lambda tolerance: call(args, np.finfo(y0.dtype).dtype.type(tolerance), y0)


def error_of(solver: Solver, exact: Any, tolerance: float) -> float:
    """The root mean square error of the results, or of a gradient as a share of its own size."""
    (found, gradient), (true, true_gradient) = solver(tolerance), exact
    if gradient is None:
        return float(np.sqrt(np.mean(abs(np.asarray(found["ys"]) - true["ys"]) ** 2)))
    flat, true = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(each)])
        for each in (gradient, true_gradient)
    )
    return float(np.linalg.norm(flat - true) / np.linalg.norm(true))


def reference(work: Workload) -> Any:
    """Dopri8 in double precision, at a tolerance far below all goals."""
    doubled = jax.tree.map(lambda x: x * np.float64(1), {"y0": work.y0, "args": work.args})
    work = dataclasses.replace(work, **doubled)
    return jax.device_get(jitted(work, diffrax_answers(work, diffrax.Dopri8()))(1e-12))


def compare(work: Workload) -> list[tuple[float, float, list[str]]]:
    """For each goal: our speed over Diffrax's, our first call over its, and a row of the table."""
    exact = reference(work)
    solvers = [jitted(work, x) for x in (our_answers(work), diffrax_answers(work, diffrax.Tsit5()))]
    compiling, rows = [harness.first_call(partial(run, 1e-3)) for run in solvers], []
    for goal in work.goals:
        found = [calibrated(partial(error_of, run, exact), goal) for run in solvers]
        mine, theirs = harness.best_times([partial(run, x) for run, (x, _) in zip(solvers, found)])
        cells = [
            work.name,
            " / ".join(f"{error:.1e}" for _, error in found),
            *map(harness.duration, (mine, theirs)),
            f"**{theirs / mine:.2f}×**",
            " / ".join(f"{time:.1f} s" for time in compiling),
        ]
        rows.append((theirs / mine, compiling[0] / compiling[1], cells))
        print(*cells, sep=" | ", file=sys.stderr)
    return rows


if __name__ == "__main__":
    options = harness.options(__doc__, only="")
    warnings.filterwarnings("ignore", "Complex dtype support in Diffrax")
    chosen = [work for work in large_models() if re.search(options.only, work.name)]
    speeds, first_calls, lines = zip(*(row for work in chosen for row in compare(work)))
    head = ["work", "true error, ours / Diffrax", "ours", "Diffrax", "speed-up"]
    text = harness.markdown([*head, "first call, ours / Diffrax"], lines)
    speed, first_call = (np.exp(np.log(x).mean()) for x in (speeds, first_calls))
    text += (
        f"\n\nThe geometric mean of the speed-up is {speed:.2f}, and the least is "
        f"{min(speeds):.2f}. Our first call takes {first_call:.2f} times Diffrax's in that mean."
    )
    harness.publish("large states", text, options.write and not options.only)
