"""Plots of solutions, errors and methods. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gee_jax._api.solution import Solution
from gee_jax._methods.catalogue import MethodLike, get_method
from gee_jax._methods.tableau import Tableau
from gee_jax._series.stability import spectral_radius, stability_interval, stability_polynomial

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
except ModuleNotFoundError as _missing:
    raise ModuleNotFoundError(
        "plots need Matplotlib. Install gee-jax with its 'plot' extra, or: pip install matplotlib"
    ) from _missing

__all__ = ["error", "solution", "stability", "sweep"]

_MOST_LABELS = 8


def _axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _components(sol: Solution, tree: Any) -> dict[str, np.ndarray]:
    """Each real component over time, by name."""
    if np.ndim(sol.ok):
        raise ValueError(
            f"sol is a batch of shape {np.shape(sol.ok)}. Pick one trajectory with "
            "jax.tree.map(lambda a: a[i], sol), or use plot.sweep."
        )
    series: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            name = f"y{jax.tree_util.keystr(path)}{list(index) or ''}"
            x = values[:, *index]
            series |= (
                {f"Re {name}": x.real, f"Im {name}": x.imag} if x.dtype.kind == "c" else {name: x}
            )
    return series


def _finish(ax: Axes, sol: Solution, ylabel: str) -> Axes:
    ax.set(xlabel="t", ylabel=ylabel)
    if not sol.ok:
        ax.set_title(f"failed: {sol.status}", color="C3", fontsize="small", wrap=True)
    if len(ax.get_legend_handles_labels()[0]) <= _MOST_LABELS:
        ax.legend()
    return ax


def solution(sol: Solution, ax: Axes | None = None, *, magnify: float = 1.0) -> Axes:
    """Each component against time, in a band of ± `magnify`·|errors|."""
    ys, errors = _components(sol, sol.ys), _components(sol, sol.errors)
    ax, ts = _axes(ax), np.asarray(sol.ts)
    for name, y in ys.items():
        (line,) = ax.plot(ts, y, label=name, marker="o" if len(ts) == 1 else None)
        band = magnify * abs(errors[name])
        ax.fill_between(ts, y - band, y + band, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finish(ax, sol, "y ± error" + (f" × {magnify:g}" if magnify != 1 else ""))


def error(sol: Solution, ax: Axes | None = None, *, exact: Any = None) -> Axes:
    """The largest |errors| against time; also the true error, given `exact` values like `ys`."""
    curves = {"estimated error": (sol.errors, "--")}
    if exact is not None:
        curves = {"true error": (jax.tree.map(np.subtract, exact, sol.ys), "-")} | curves
    sizes = {k: np.abs([*_components(sol, v).values()]).max(axis=0) for k, (v, _) in curves.items()}
    ax = _axes(ax)
    for label, size in sizes.items():
        ax.plot(np.asarray(sol.ts), size, curves[label][1], label=label)
    if any((size > 0).any() for size in sizes.values()):
        ax.set_yscale("log", nonpositive="mask")
    return _finish(ax, sol, "largest |error|")


def sweep(sols: Solution, x: Any = None, y: Any = None, ax: Axes | None = None) -> Axes:
    """Each trajectory's largest error against `x`, or over `x` and `y`. Failures are red.

    `x` and `y` have a value for each trajectory. By default `x` is its number.
    """
    ok = np.asarray(sols.ok).ravel()
    x = np.arange(ok.size) if x is None else np.ravel(x)
    for name, values in (("x", x), ("y", x if y is None else y)):
        if np.size(values) != ok.size:
            raise ValueError(
                f"{name} has {np.size(values)} values for {ok.size} trajectories. Give one each."
            )
    flat = [np.abs(np.asarray(e)).reshape(ok.size, -1) for e in jax.tree.leaves(sols.errors)]
    size = np.fmax.reduce(np.concatenate(flat, axis=1), axis=1)
    ax, shown = _axes(ax), ok & (size > 0)
    if y is None:
        ax.plot(x[ok], size[ok], ".", markersize=3, rasterized=True)
        ax.set(yscale="log" if shown.any() else "linear", ylabel="largest |error|")
        height, transform = np.full(ok.size, 0.97), ax.get_xaxis_transform()
    else:
        height, transform = np.ravel(y), ax.transData
        if shown.any():
            area = np.clip(6e4 / ok.size, 1, 200)
            colours = np.maximum(size[ok], size[shown].min())
            dots = ax.scatter(x[ok], height[ok], area, colours, marker="s", norm=LogNorm(), lw=0)
            ax.figure.colorbar(dots, ax=ax, label="largest |error|")
    if not ok.all():
        ax.plot(x[~ok], height[~ok], "x", color="C3", transform=transform, label="failed")
        ax.legend(loc="lower right")
    return ax


def stability(methods: MethodLike | Sequence[MethodLike], ax: Axes | None = None) -> Axes:
    """The boundary of each method's stability region in the plane of Δt·λ."""
    tableaux = list(map(get_method, methods if isinstance(methods, list | tuple) else [methods]))  # type: ignore[arg-type]
    if not tableaux:
        raise ValueError("methods is empty. Name at least one.")
    explicit = [m for m in tableaux if isinstance(m, Tableau)]
    polynomials = {m: stability_polynomial(m.A, m.U, m.B) for m in explicit}
    intervals = [stability_interval(p, d) for p in polynomials.values() for d in (-1, 1j)]
    # A stiff method is stable outside its curve, which lies to the right, around a pole at 1/γ.
    poles = [1 / m.gamma for m in tableaux if m not in polynomials]
    reach = 1.2 * max(3, *intervals, *(4 * pole for pole in poles))
    real, imaginary = np.meshgrid(
        np.linspace(-reach, 1.5 * reach if poles else reach / 3, 300),
        np.linspace(-reach, reach, 400),
    )
    ax, z = _axes(ax), real + 1j * imaginary
    for method in tableaux:
        (entry,) = ax.plot([], [], label=method.name)
        polynomial = polynomials.get(method)
        growth = abs(method.growth(z)) if polynomial is None else spectral_radius(polynomial, z)
        ax.contour(real, imaginary, growth, [1], colors=[entry.get_color()])
    ax.set(xlabel="Re Δt·λ", ylabel="Im Δt·λ", aspect="equal")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", fontsize="small")
    return ax
