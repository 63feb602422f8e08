"""What the experiments share."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import gee_jax as gee
from gee_jax.problems import Problem

# An estimate follows the error if its misfit is below the first, and loses it above the second.
FOLLOWS, LOSES = 1 / 3, 2 / 3


class Finding(NamedTuple):
    """A statement, our number for it, and whether the number bears it out."""

    claim: str
    measured: str
    holds: Any


class Outcome(NamedTuple):
    """An experiment's figure and findings."""

    figure: Figure
    findings: list[Finding]


def panels(count: int, width: float = 3.3) -> tuple[Figure, Any]:
    """A figure with axes side by side."""
    figure = Figure(figsize=(width * count + 0.5, 3.5), dpi=90, layout="constrained")
    return figure, figure.subplots(1, count)


def label_steps(ax: Any, dts: np.ndarray) -> None:
    """The least and the largest, as the axis may span less than a decade."""
    ends = [dts.min(), dts.max()]
    ax.set_xticks(ends, [f"{dt:.2g}" for dt in ends])
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def add_legend(figure: Figure) -> None:
    """One legend below all panels, where it hides nothing. A label has one style throughout."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
        if ax.get_legend():
            ax.get_legend().remove()
    columns = min(len(entries), 5)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def fixed(
    problem: Problem, t1: float, method: Any, dt: float, save_at: Any = "steps"
) -> gee.Solution:
    """A solve on equal steps, which may fail."""
    options = {"method": method, "steps": gee.FixedStep(dt), "save_at": save_at, "throw": False}
    return gee.solve(problem.f, (0, t1), problem.y0, problem.args, **options)


def true_errors(problem: Problem, sol: gee.Solution) -> np.ndarray:
    """exact − ys."""
    return problem.exact(sol.ts) - np.asarray(sol.ys)


def misfit(true: np.ndarray, estimate: Any, axis: Any = None) -> Any:
    """max|true − estimate| over max|true|."""
    return abs(true - np.asarray(estimate)).max(axis) / abs(true).max(axis)


def order_of(dts: np.ndarray, errors: np.ndarray) -> float:
    """The slope of the error against the step, on logarithmic axes."""
    return float(np.polyfit(np.log(dts), np.log(errors), 1)[0])


def draw_errors(ax: Any, ts: Any, true: np.ndarray, estimate: Any, title: str) -> None:
    """The true error as lines, and the estimate as dashes over them."""
    lines, dashes = ax.plot(ts, true, "C9", lw=2.5), ax.plot(ts, estimate, "k--", lw=0.8)
    lines[0].set_label("true error")
    dashes[0].set_label("estimate")
    ax.set(xlabel="t", ylabel="error", title=title)
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))
