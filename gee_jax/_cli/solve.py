"""`gee-jax solve`."""

import argparse
import time
import warnings
from typing import Any

import jax
import numpy as np

import gee_jax as gee
from gee_jax._api.options import Steps
from gee_jax._backends.choice import BACKENDS
from gee_jax._cli.cases import Cases, gather_cases
from gee_jax._cli.figure import check_plot, draw_results
from gee_jax._cli.results import check_out, write_results
from gee_jax._files import check_apart
from gee_jax._methods.catalogue import AUTO, STIFF_METHOD
from gee_jax._methods.numbers import whole_number
from gee_jax.problems import list_problems
from gee_jax.problems._model_file import blaming, load_model

_PLOTTED_TIMES = 500
_LISTED_FAILURES = 3


def add_commands(commands: Any) -> None:
    """Declare the command."""
    parser = commands.add_parser(
        "solve",
        help="solve a problem, or a sweep, with its global error",
        epilog=f"built-in problems: {', '.join(list_problems())}",
    )
    add = parser.add_argument
    add("model", help="a built-in problem, or model.py:f for f(t, y, args); args is a dict")
    add("--y0", nargs="+", metavar="Y", help="the initial state (default: the model's y0)")
    add("--t-span", nargs=2, type=float, metavar=("T0", "T1"), help="(default: the model's t_span)")
    add("--param", action="append", default=[], metavar="NAME=VALUE", help="set one parameter")
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME=A:B:COUNT[:log]",
        help="sweep a parameter, y0[i], t0 or t1; NAME=A,B,C lists values; several make a grid",
    )
    add(
        "--cases",
        metavar="FILE",
        help="a CSV, text, .xlsx, .npy or .npz file with a row a trajectory",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook that holds the cases")
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="leave out a column of the cases; give it once for each",
    )
    add(
        "--method",
        help="auto, stiff, a catalogue name or a method's file (default: auto, or for fixed steps "
        f"{gee.DEFAULT_METHOD})",
    )
    add("--rtol", type=float, help="the relative tolerance (default: 1e-6)")
    add("--atol", type=float, help="the absolute tolerance (default: rtol)")
    add("--global-tol", action="store_true", help="hold the global error under the tolerance")
    fixed = parser.add_mutually_exclusive_group()
    fixed.add_argument("--dt", type=float, help="take fixed steps of this size")
    fixed.add_argument("--steps", type=int, metavar="N", help="take this many equal steps")
    add("--max-steps", type=int, metavar="N", help="the most steps of a trajectory")
    add("--max-crossings", type=int, metavar="N", help="the most crossings of the model's events")
    add("--save", type=int, metavar="N", help="save N times from t0 to t1 (default: t1 only)")
    add("--float32", action="store_true", help="compute in float32 (default: float64)")
    add(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="what compiles the solve (default: auto)",
    )
    add("--out", metavar="FILE", help="write the results to a .npz or .csv file")
    add("--plot", metavar="FILE", help="draw the saved trajectories, or the error over the sweep")
    add("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(run=_solve)


def _steps(options: argparse.Namespace) -> Steps:
    if options.dt is None and options.steps is None:
        rtol = 1e-6 if options.rtol is None else options.rtol
        control = gee.GlobalTol if options.global_tol else gee.LocalTol
        return control(rtol, rtol if options.atol is None else options.atol)
    if options.global_tol or options.rtol is not None or options.atol is not None:
        raise ValueError("fixed steps take no tolerance. Give --dt or --steps, or else tolerances.")
    return gee.FixedStep(options.dt, n=options.steps)


def _save_times(cases: Cases, options: argparse.Namespace) -> np.ndarray | None:
    default = _PLOTTED_TIMES if options.plot and cases.size == 1 else 1
    count = default if options.save is None else whole_number(options.save, "--save", 1, 10**7)
    if count > 1 and not np.isfinite(cases.t_span[1]).all():
        raise ValueError("t1 is infinite, so no times can be spread up to it. Give --save 1.")
    return None if count == 1 else np.linspace(*cases.t_span, count, axis=-1)


def _solve(options: argparse.Namespace) -> int:
    for check, path in ((check_out, options.out), (check_plot, options.plot)):
        if path is not None:
            check(path)
    check_apart({"--cases": options.cases, "--out": options.out, "--plot": options.plot})
    steps = _steps(options)
    method = options.method or (gee.DEFAULT_METHOD if isinstance(steps, gee.FixedStep) else AUTO)
    method = method if method == AUTO else gee.get_method(method)
    with jax.enable_x64(not options.float32), warnings.catch_warnings():
        warnings.simplefilter("ignore", gee.SolveWarning)
        model = load_model(options.model)
        cases = gather_cases(model, options)
        save_at, started = _save_times(cases, options), time.perf_counter()
        with blaming(model.path):
            sols = gee.solve_batch(
                lambda t, y, args: model.f(t, y, args),
                cases.t_span,
                cases.y0,
                cases.args,
                in_axes=cases.in_axes
                | {"save_at": None if save_at is None or save_at.ndim == 1 else 0},
                method=method,
                steps=steps,
                save_at=save_at,
                event=model.events,
                impulses=model.impulses,
                max_crossings=options.max_crossings,
                max_steps=options.max_steps,
                backend=options.backend,
                progress=not options.quiet and cases.size > 1,
            )
    sols, seconds = jax.tree.map(np.asarray, sols), time.perf_counter() - started
    name = _name_of(method, sols)
    if options.out:
        write_results(options.out, cases, sols, name)
    if options.plot:
        draw_results(options.plot, cases, sols)
    print(f"{options.model} with {name}: {seconds:.1f} s, compiling included")
    print(_summary(cases, sols))
    for path in filter(None, (options.out, options.plot)):
        print(f"Wrote {path}")
    return 0 if sols.ok.all() else 1


def _name_of(method: Any, sols: gee.Solution) -> str:
    """Under "auto", the method that gave all results if there is one."""
    if method != AUTO:
        return method.name
    stiff = np.asarray(sols.stats.jacobians) > 0
    return STIFF_METHOD if stiff.all() else AUTO if stiff.any() else gee.DEFAULT_METHOD


def _summary(cases: Cases, sols: gee.Solution) -> str:
    def describe(index: int) -> str:
        shown = ((name, x[index], x.dtype == object) for name, x in cases.columns.items())
        values = [f"{name} = {x:{'.60' if text else '.6g'}}" for name, x, text in shown]
        return f"trajectory {index}" + (f" ({', '.join(values[:6])})" if values else "")

    ok, lines = np.asarray(sols.ok), [repr(sols if cases.size > 1 else sols[0])]
    if cases.size == 1:
        with np.printoptions(threshold=12):
            place, y, error = "t1", sols.ys[0, -1], sols.errors[0, -1]
            if sols.event and sols.event.occurred[0]:
                place, y, error = "event", sols.event.y[0], sols.event.y_error[0]
            lines += [f"  y({place}): {y}", f"  its error: {error}"]
        return "\n".join(lines)
    if ok.any():
        sizes = np.where(
            ok, np.fmax.reduce(abs(sols.errors).reshape(cases.size, -1), 1, initial=0), np.nan
        )
        worst = int(np.nanargmax(sizes))
        lines.append(
            f"  errors where ok: median {np.nanmedian(sizes):.3g}, largest {sizes[worst]:.3g} "
            f"in {describe(worst)}"
        )
    failed = np.flatnonzero(~ok)[:_LISTED_FAILURES].tolist()
    return "\n".join(lines + [f"  failed: {describe(i)}: {sols.status[i]}" for i in failed])
