"""Stiff sweeps at equal true error, beside Diffrax's Kvaerno5 and CVODE; and the cost of "auto"."""

import sys
import warnings
from functools import partial
from typing import Any

import harness
import jax
import numpy as np
from speed import by_device, calibrated, with_gradient
from stiff_problems import by_kvaerno, by_scipy, scale_of, times_of
from workloads import Workload, workloads

import gee_jax as gee
from gee_jax.problems import Problem, get_problem

try:
    import cvode
except ImportError:
    cvode = None

COUNT, GOAL = 4096, 1e-6


def ours(problem: Problem, rates: Any, rtol: Any, method: str = "stiff", **options: Any) -> Any:
    sols = gee.solve_batch(
        lambda t, y, k: problem.f(t, y, dict(zip(problem.args, k))),
        problem.t_span,
        problem.y0,
        rates,
        in_axes={"args": 0},
        method=method,
        steps=gee.LocalTol(rtol, rtol * scale_of(problem)),
        save_at=times_of(problem),
        **options,
    )
    return {"corrected": sols.corrected, "ys": sols.ys}


def theirs(problem: Problem, rates: Any, rtol: Any, _: Any = None) -> Any:
    return {
        "ys": jax.vmap(lambda k: by_kvaerno(problem, dict(zip(problem.args, k)), rtol, 4096))(rates)
    }


def drawn(problem: Problem, count: int) -> np.ndarray:
    """Each parameter within a factor of 2 of its own value."""
    factors = 2 ** np.random.default_rng(0).uniform(-1, 1, (count, len(problem.args)))
    return np.array(list(problem.args.values())) * factors


def solvers_of(problem: Problem, rates: np.ndarray, gradient: bool) -> dict[str, Any]:
    """By name, functions from a tolerance to answers by name, and any gradient."""
    own, peer = partial(ours, problem), partial(theirs, problem)
    work = Workload(problem.name, None, 0, None, rates, "args")
    if gradient:
        mine = jax.jit(with_gradient(partial(own, mesh=harness.one_cpu())))
        return {
            "ours": partial(mine, rates),
            "Kvaerno5": by_device(work, jax.jit(with_gradient(peer))),
        }
    local, spread = harness.as_a_user_has_it(rates), jax.jit(lambda *x: (peer(*x), None))
    found = {"ours": lambda x: (own(local, x), None), "Kvaerno5": by_device(work, spread)}
    if cvode:
        run = cvode.sweep(problem.y0, times_of(problem), rates)
        found["CVODE"] = lambda x: ({"ys": run(x, x * scale_of(problem))}, None)
    return found


def compare(problem: Problem, gradient: bool) -> list[str]:
    rates = drawn(problem, COUNT)
    exact = np.asarray(ours(problem, harness.as_a_user_has_it(rates), 1e-12)["corrected"])
    sizes = abs(exact) + scale_of(problem)
    check = by_scipy(problem, "Radau", 1e-10, dict(zip(problem.args, rates[0])))
    assert (abs(check - exact[0]) < GOAL / 100 * sizes[0]).all(), "the references disagree"
    solvers = solvers_of(problem, rates, gradient)
    # The peer is too slow to tune on all rows.
    few = solvers | {"Kvaerno5": solvers_of(problem, rates[:128], False)["Kvaerno5"]}

    def error(name: str, answer: str, tolerance: float) -> float:
        found = np.asarray(few[name](tolerance)[0][answer])
        return float(np.sqrt(np.mean(((found - exact[: len(found)]) / sizes[: len(found)]) ** 2)))

    entries = [("ours", "corrected"), *((name, "ys") for name in solvers)]
    tuned = [calibrated(partial(error, *entry), GOAL) for entry in entries]
    runs = [partial(solvers[name], tolerance) for (name, _), (tolerance, _) in zip(entries, tuned)]
    results = [run() for run in runs]
    if gradient:
        found, peers = (np.asarray(results[i][1]) * rates for i in (0, 2))
        assert abs(found - peers).max() < 1e-2 * abs(peers).max()
    mine, plain, *others = harness.best_times(runs)
    cells = [f"{harness.duration(t)}: **{t / mine:.3g}×**, {t / plain:.3g}×" for t in others]
    errors = " / ".join(f"{error:.1e}" for i, (_, error) in enumerate(tuned) if i != 1)
    return [problem.name + ", gradient" * gradient, errors, harness.duration(mine), *cells, "none"][
        :5
    ]


def first_calls(problem: Problem) -> list[Any]:
    rates = drawn(problem, 8)
    runs = (partial(ours, problem), jax.jit(partial(theirs, problem)))
    times = [
        harness.first_call(partial(run, harness.as_a_user_has_it(rates), 1e-3)) for run in runs
    ]
    return [problem.name, len(problem.y0), *map(harness.duration, times)]


def cost_of_auto(name: str, solve: Any, args: Any, other: str) -> list[str]:
    eager = [partial(solve, args, method=method) for method in ("auto", other)]
    traced = [
        partial(jax.jit(partial(solve, method=method, mesh=harness.one_cpu())), args)
        for method in ("auto", other)
    ]
    times = harness.best_times([*eager, *traced])
    return [name, f"`{other}`", f"{times[0] / times[1]:.2f}", f"{times[2] / times[3]:.2f}"]


def costs_of_auto() -> list[list[str]]:
    def sweep(work: Workload, args: Any, **options: Any) -> Any:
        call = (work.f, (0, work.t1), work.y0, args)
        return gee.solve_batch(*call, in_axes={"args": 0}, save_at=work.save_at, **options)

    rows = [
        cost_of_auto(
            w.name, partial(sweep, w), harness.as_a_user_has_it(w.args), gee.DEFAULT_METHOD
        )
        for w in workloads()
        if w.name.startswith(("Lorenz", "forced", "12 "))
    ]
    for problem in map(get_problem, ("robertson", "hires")):
        rates = harness.as_a_user_has_it(drawn(problem, COUNT))
        solve = partial(ours, problem, rtol=1e-5)
        rows.append(cost_of_auto(f"{problem.name}, {COUNT:,}", solve, rates, "stiff"))
    return rows


if __name__ == "__main__":
    options = harness.options(__doc__)
    warnings.simplefilter("ignore", gee.SolveWarning)
    names = ("robertson", "hires", "heart_cell", "pollu", "mapk_cascade")
    first = [first_calls(get_problem(name)) for name in names]
    sweeps = []
    for gradient in (False, True):
        for name in names[:2]:
            sweeps.append(compare(get_problem(name), gradient))
            print(*sweeps[-1], sep=" | ", file=sys.stderr)
    tables = [
        (["sweep of 4,096", "true errors", "ours", "Kvaerno5", "CVODE"], sweeps),
        (["first call", "species", "ours", "Kvaerno5"], first),
        (['time of `"auto"`', "over that of", "eager", "under `jit`"], costs_of_auto()),
    ]
    text = "\n\n".join(harness.markdown(*table) for table in tables)
    harness.publish("stiff speed", text, options.write)
