"""`--plot FILE`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gee_jax as gee
from gee_jax._cli.cases import Cases
from gee_jax._cli.tables.columns import LABEL
from gee_jax._files import atomic_writer, check_writable

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
# Matplotlib has ten colours. Further trajectories are grey, and many more would be a blot.
_MOST_NAMED, _MOST_DRAWN = 10, 200
_MOST_PANELS = 4
_MOST_TICKS = 30
_LONGEST_NAME = 30


def check_plot(path: str) -> None:
    """Refuse a plot that could not be written, before the work starts."""
    import gee_jax.plot  # noqa: F401  It names the extra to install.

    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"--plot is {path}. End the name in one of: .{', .'.join(_FORMATS)}.")
    check_writable(path)


@contextmanager
def figure_file(path: str, panels: int = 1) -> Iterator[Any]:
    """Axes one above the other, which are saved at the end of the block."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3 + 1.5 * panels), layout="constrained")
    yield figure.subplots(panels, sharex=True)
    with atomic_writer(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), bbox_inches="tight")


def draw_results(path: str, cases: Cases, sols: gee.Solution) -> None:
    """Trajectories where several times were saved, and else the error over what varies."""
    varying = {k: x.real for k, x in cases.columns.items() if k != LABEL and (x != x[0]).any()}
    if cases.size == 1:
        only = jax.tree.map(lambda a: a[0], sols)
        with figure_file(path, panels=2) as (top, bottom):
            gee.plot.solution(only, top).set_xlabel("")
            gee.plot.error(only, bottom).set_title("")
    elif sols.ts.shape[-1] > 1 and (cases.listed or cases.size <= _MOST_NAMED):
        _trajectories(path, sols, _names(cases, varying, _MOST_NAMED))
    elif 0 < len(varying) <= 2 and not (LABEL in cases.columns and cases.size <= _MOST_TICKS):
        with figure_file(path) as ax:
            gee.plot.sweep(sols, ax=ax, **dict(zip("xy", varying.values())))
            ax.set(**dict(zip(("xlabel", "ylabel"), varying)))
    else:
        with figure_file(path) as ax:
            gee.plot.sweep(sols, ax=ax)
            if cases.size <= _MOST_TICKS:
                names = _names(cases, varying, cases.size)
                ax.set_xticks(range(cases.size), names, rotation=30, ha="right")


def _names(cases: Cases, varying: dict[str, np.ndarray], count: int) -> list[str]:
    """Labels if they tell the trajectories apart, and else what varies too."""
    labels = [f"{x:.{_LONGEST_NAME}}" for x in cases.columns.get(LABEL, np.array([]))[:count]]
    if not labels or len(set(labels)) < len(labels):
        shown = list(varying.items())[:3]
        labels = [
            ", ".join([*labels[i : i + 1], *(f"{name} = {x[i]:.4g}" for name, x in shown)])
            for i in range(min(count, cases.size))
        ]
    # Matplotlib would read dollars as mathematics.
    return [(label or str(i)).replace("$", r"\$") for i, label in enumerate(labels)]


def _trajectories(path: str, sols: gee.Solution, names: list[str]) -> None:
    """A panel for each of the first components, and one for the errors."""
    ys, errors = (x[:_MOST_DRAWN] for x in (sols.ys, sols.errors))
    ys, errors = (x.reshape(*x.shape[:2], -1) for x in (ys, errors))
    real = ys.dtype.kind != "c"
    panels = {
        f"y[{i}]" if real else f"|y[{i}]|": ys[..., i] if real else abs(ys[..., i])
        for i in range(min(ys.shape[-1], _MOST_PANELS))
    } | {"largest |error|": abs(errors).max(axis=-1)}
    named = len(names)
    with figure_file(path, len(panels)) as axes:
        for ax, (title, values) in zip(axes, panels.items()):
            ax.plot(sols.ts[named : len(ys)].T, values[named:].T, color="0.8", linewidth=0.5)
            lines = ax.plot(sols.ts[:named].T, values[:named].T)
            ax.set_ylabel(title)
        if (values > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set_xlabel("t")
        names = [name if ok else f"{name} (failed)" for name, ok in zip(names, sols.ok)]
        ax.figure.legend(lines, names, loc="outside right upper", fontsize="small")
        if len(sols.ok) > named:
            drawn = f"{len(ys):,} of {len(sols.ok):,} trajectories; the first {named} are named"
            axes[0].set_title(drawn, fontsize="medium")
