"""Time at equal true error, beside Diffrax, heyoka and SciPy. `--only PATTERN` picks rows."""

import re
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import diffrax
import harness
import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from workloads import Workload, workloads

import gee_jax as gee

try:
    import taylor
except ImportError:  # heyoka has no wheel for this system.
    taylor = None

# A solver takes a tolerance. It returns its answers by name, and any gradient.
Solver = Callable[[float], Any]
PEERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
SCIPY_SAMPLE = 16


def with_gradient(answers: Callable[..., dict[str, Any]]) -> Callable[..., Any]:
    """The answers, and the gradient by the first argument of the first answer's squares."""

    def loss(*inputs: Any) -> Any:
        found = answers(*inputs)
        return (next(iter(found.values())) ** 2).sum(), found

    return lambda *inputs: jax.grad(loss, has_aux=True)(*inputs)[::-1]


def ours(work: Workload, jitted: bool = False, method: str = gee.DEFAULT_METHOD) -> Solver:
    def answers(args: Any, tolerance: Any, y0: Any = work.y0) -> dict[str, Any]:
        solve = partial(gee.solve_batch, in_axes={work.over: 0}) if work.over else gee.solve
        if work.over and (jitted or work.gradient) and not work.on_xla:
            # A traced batch would spread over the devices that the peer needs. A user has one.
            solve = partial(solve, mesh=harness.one_cpu())
        options = {"method": method, "steps": gee.LocalTol(tolerance, tolerance), "throw": False}
        sol = solve(work.f, (0, work.t1), y0, args, save_at=work.save_at, **options)
        return {"corrected": sol.corrected, "ys": sol.ys}

    if work.gradient:
        return partial(jax.jit(with_gradient(answers)), work.args)
    call = answers if work.over and not jitted else jax.jit(answers)
    args, y0 = jax.tree.map(harness.as_a_user_has_it, (work.args, work.y0))
    return lambda tolerance: (call(args, tolerance, y0), None)


def diffrax_answers(work: Workload, method: Any) -> Callable[..., dict[str, Any]]:
    def one(y0: Any, args: Any, tolerance: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(work.f),
            method,
            *np.array([0, work.t1], np.finfo(y0.dtype).dtype),
            None,
            y0,
            args,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            saveat=diffrax.SaveAt(t1=True)
            if work.save_at is None
            else diffrax.SaveAt(ts=work.save_at),
            throw=False,
        ).ys

    def answers(args: Any, tolerance: Any, y0: Any) -> dict[str, Any]:
        axes = (0 if work.over == "y0" else None, 0 if work.over == "args" else None, None)
        return {"ys": (jax.vmap(one, axes) if work.over else one)(y0, args, tolerance)}

    return answers


def peer(work: Workload, method: Any) -> Solver:
    answers = diffrax_answers(work, method)
    if work.gradient:
        return by_device(work, jax.jit(with_gradient(answers)))
    spec = {name: jax.P("batch") if work.over == name else jax.P() for name in ("args", "y0")}
    specs = (spec["args"], jax.P(), spec["y0"]), jax.P("batch")
    call = jax.jit(harness.on_devices(answers, *specs) if work.over else answers)
    args, y0 = jax.device_put((work.args, work.y0))
    return lambda tolerance: (call(args, tolerance, y0), None)


def by_device(work: Workload, call: Callable[..., Any]) -> Solver:
    """A thread and a share for each device. Diffrax's adjoint fails under `shard_map`."""
    devices, whole = jax.local_devices(), {"args": work.args, "y0": work.y0}
    parts = np.array_split(whole[work.over], len(devices))
    shares = [jax.device_put(whole | {work.over: x}, device) for x, device in zip(parts, devices)]
    pool, join = ThreadPoolExecutor(len(devices)), np.concatenate if work.over == "args" else sum

    def run(tolerance: float) -> Any:
        found, gradients = zip(
            *pool.map(lambda x: jax.device_get(call(x["args"], tolerance, x["y0"])), shares)
        )
        ys = np.concatenate([each["ys"] for each in found])
        return {"ys": ys}, jax.tree.map(lambda *leaves: join(leaves), *gradients)

    return run


def scipy_loop(work: Workload, rows: np.ndarray) -> Solver:
    """DOP853 on some of the trajectories, with f compiled."""
    f = jax.jit(work.f)

    def one(row: int, tolerance: float) -> np.ndarray:
        y0 = work.y0[row] if work.over == "y0" else work.y0
        args = jax.device_put(work.args[row] if work.over == "args" else work.args)
        ts = [work.t1] if work.save_at is None else work.save_at
        options = {"args": (args,), "rtol": max(tolerance, 3e-14), "atol": tolerance}
        return solve_ivp(f, (0, work.t1), y0, "DOP853", ts, **options).y.T

    return lambda tolerance: ({"ys": np.array([one(row, tolerance) for row in rows])}, None)


def true_error(solver: Solver, answer: str, exact: np.ndarray, tolerance: float) -> float:
    """The root mean square over trajectories, times and components."""
    return float(np.sqrt(np.mean((np.asarray(solver(tolerance)[0][answer]) - exact) ** 2)))


def calibrated(error_at: Callable[[float], float], goal: float) -> tuple[float, float]:
    """The tolerance whose true error comes nearest the goal, and that error."""
    tried, tolerance = {}, goal
    for _ in range(8):
        tried[tolerance] = error = error_at(tolerance)
        if abs(np.log(error / goal)) < 0.15:
            break
        tolerance = float(
            np.clip(tolerance * np.nan_to_num(goal / error, nan=0.1) ** 0.85, 1e-14, 0.1)
        )
    return min(tried.items(), key=lambda pair: np.nan_to_num(abs(np.log(pair[1] / goal)), nan=99))


def heyoka_time(work: Workload, exact: np.ndarray, goal: float, mine: Any) -> str:
    """Our speed over heyoka's at its best width."""
    if not (taylor and work.symbolic):
        return "none"
    sweeps = taylor.sweeps(work)
    tolerance, _ = calibrated(partial(true_error, sweeps[0], "ys", exact), goal)
    own, *theirs = harness.best_times([mine, *(partial(run, tolerance) for run in sweeps)], 0.3)
    return f"{min(theirs) / own:.2g}×"


def scipy_time(work: Workload, exact: np.ndarray, goal: float) -> str:
    count = len(exact) if work.over else 1
    rows = np.linspace(0, count - 1, min(SCIPY_SAMPLE, count)).astype(int)
    sample, loop = exact[rows] if work.over else exact[None], scipy_loop(work, rows)
    assert true_error(loop, "ys", sample, 1e-13) < goal / 10, "the references disagree"
    if work.gradient:
        return "none"
    tolerance, _ = calibrated(partial(true_error, loop, "ys", sample), goal)
    return harness.duration(harness.seconds(partial(loop, tolerance)) * count / len(rows))


def compare(work: Workload, plot: bool) -> list[list[str]]:
    solvers = {"ours": ours(work)} | {name: peer(work, method) for name, method in PEERS.items()}
    compiling = {name: harness.first_call(partial(run, 1e-4)) for name, run in solvers.items()}
    exact, jitted = np.asarray(solvers["Dopri8"](1e-14)[0]["ys"]), ours(work, jitted=True)
    entries = [("ours", "corrected"), ("ours", "ys"), *((name, "ys") for name in PEERS)]
    if plot:
        draw(work, solvers, entries, exact)
    table, eager = [], work.over and not work.gradient
    for goal in work.goals:
        found = [calibrated(partial(true_error, solvers[n], a, exact), goal) for n, a in entries]
        runs = [partial(solvers[n], tolerance) for (n, _), (tolerance, _) in zip(entries, found)]
        traced = partial(jitted, found[0][0]) if eager else runs[0]
        mine, plain, *theirs, under_jit = harness.best_times([*runs, traced])
        best = int(np.argmin(theirs))
        if work.gradient:
            gradients = [jax.tree.leaves(runs[i]()[1])[0] for i in (0, 2 + best)]
            assert abs(np.subtract(*gradients)).max() < 1e-2 * abs(gradients[1]).max()
        table.append(
            [
                work.name,
                f"{found[0][1]:.1e} / {found[2 + best][1]:.1e}",
                harness.duration(mine),
                f"{harness.duration(theirs[best])} ({list(PEERS)[best]})",
                f"**{theirs[best] / mine:.3g}×**",
                f"{theirs[best] / plain:.2g}×",
                heyoka_time(work, exact, goal, runs[0]),
                scipy_time(work, exact, goal),
                f"{under_jit / mine:.2f}" if eager else "none",
                f"{compiling['ours']:.2f} s / {min(compiling[name] for name in PEERS):.2f} s",
            ]
        )
        print(*table[-1], sep=" | ", file=sys.stderr)
    return table


def draw(work: Workload, solvers: dict[str, Solver], entries: Any, exact: np.ndarray) -> None:
    figure = Figure(figsize=(7, 3.6), dpi=90, layout="constrained")
    ax, tolerances = figure.subplots(), (10.0 ** -np.arange(3, 11)).tolist()
    for name, answer in entries:
        errors = [true_error(solvers[name], answer, exact, x) for x in tolerances]
        times = harness.best_times([partial(solvers[name], x) for x in tolerances], budget=0)
        label = f"gee-jax, {answer}" if name == "ours" else f"Diffrax {name}"
        ax.loglog(errors, times, "o-", markersize=3, label=label)
    ax.set(xlabel="true error", ylabel="seconds", title=work.name)
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(harness.DOCS / "figures" / "work_precision.png")


def step_size_sweep(lorenz: Workload) -> str:
    dts = np.random.default_rng(0).permutation(np.geomspace(1e-4, 1e-2, 4096))
    f, call = lorenz.f, ((0, 1), lorenz.y0, 20.0)

    def batch(dts: Any) -> Any:
        return gee.solve_batch(f, *call, in_axes={"steps": 0}, steps=gee.FixedStep(dts))

    plain = jax.jit(jax.vmap(lambda dt: gee.solve(f, *call, steps=gee.FixedStep(dt), throw=False)))
    equal, longest = np.full_like(dts, 1 / np.mean(1 / dts)), np.full_like(dts, dts.min())
    runs = [partial(batch, harness.as_a_user_has_it(x)) for x in (dts, equal, longest)]
    mixed, ideal, waiting, vmapped = harness.best_times([*runs, partial(plain, dts)])
    rows = [
        [name, harness.duration(time), f"{time / mixed:.2f}"]
        for name, time in (
            ("`solve_batch`", mixed),
            ("our `solve` under plain `vmap`", vmapped),
            ("if all waited for the slowest", waiting),
            ("as many steps, spread evenly", ideal),
        )
    ]
    return harness.markdown(["4,096 step sizes that span 100×", "time", "ratio"], rows)


if __name__ == "__main__":
    options = harness.options(__doc__, only="")
    warnings.simplefilter("ignore", gee.SolveWarning)  # While tolerances are being tuned.
    write, works = options.write and not options.only, workloads()
    chosen = [work for work in works if re.search(options.only, work.name)]
    lines = [line for work in chosen for line in compare(work, write and work is works[0])]
    head = ["work", "true error, ours / Diffrax", "ours", "Diffrax", "speed-up", "for `ys`"]
    text = harness.markdown(
        [*head, "over heyoka", "SciPy loop", "`jit` / eager", "first call, ours / Diffrax"], lines
    )
    if re.search(options.only, "step sizes"):
        text += "\n\n" + step_size_sweep(works[0])
    harness.publish("speed", text, write)
