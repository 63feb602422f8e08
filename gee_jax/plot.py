"""Plots of solutions, errors and methods. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gee_jax._api.frames import without_tables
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
# A magnified band is at most this share of the picture's height to each side.
_BAND_SHARE = 0.2
# An axis is logarithmic only if its values span this factor.
_LOG_SPAN = 5.0
_FAILED = "C3"


def _axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _components(sol: Solution, tree: Any) -> dict[str, np.ndarray]:
    """Each real component over time, by name."""
    if np.ndim(sol.ok):
        raise ValueError(
            f"sol is a batch of shape {np.shape(sol.ok)}. Pick one trajectory with "
            "sol[i], or use plot.sweep."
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
        ax.set_title(f"failed: {sol.status}", color=_FAILED, fontsize="small", wrap=True)
    if len(ax.get_legend_handles_labels()[0]) <= _MOST_LABELS:
        _legend(ax)
    return ax


def _legend(ax: Axes) -> None:
    """Beside the axes, where it hides no curve."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _visible(ys: dict[str, np.ndarray], errors: dict[str, np.ndarray]) -> float:
    """The largest round factor by which the band stays narrow."""
    values, sizes = (np.concatenate([*x.values()]).astype(float) for x in (ys, errors))
    known = np.isfinite(values) & np.isfinite(sizes)
    if not sizes[known].any():
        return 1.0
    height = np.ptp(values[known]) or abs(values[known]).max()
    room = _BAND_SHARE * height / max(abs(sizes[known]).max(), np.finfo(float).eps * height)
    power = 10 ** np.floor(np.log10(max(room, 1)))
    return power * (5 if room >= 5 * power else 2 if room >= 2 * power else 1)


def solution(sol: Solution, ax: Axes | None = None, *, magnify: float | None = None) -> Axes:
    """Each component against time, in a band that shows its error.

    Args:
        sol: One trajectory.
        ax: The axes to draw on. By default new ones.
        magnify: The band is ± `magnify`·|errors|, and the axis says so. By default a round factor
            that makes it visible.
    """
    ys, errors = _components(sol, sol.ys), _components(sol, sol.errors)
    magnify = _visible(ys, errors) if magnify is None else magnify
    ax, ts = _axes(ax), np.asarray(sol.ts)
    for name, y in ys.items():
        (line,) = ax.plot(ts, y, label=name, marker="o" if len(ts) == 1 else None)
        band = magnify * abs(errors[name])
        ax.fill_between(ts, y - band, y + band, color=line.get_color(), alpha=0.3, linewidth=0)
    return _finish(ax, sol, "y ± error" + (f" magnified {magnify:,.10g}×" if magnify != 1 else ""))


def error(sol: Solution, ax: Axes | None = None, *, exact: Any = None) -> Axes:
    """The largest of the components' errors against time.

    Args:
        sol: One trajectory.
        ax: The axes to draw on. By default new ones.
        exact: Exact values like `sol.ys`. The true error is then drawn too.
    """
    curves = {"estimated error": (sol.errors, "--")}
    if exact is not None:
        curves = {
            "true error": (jax.tree.map(np.subtract, without_tables(exact), sol.ys), "-")
        } | curves
    sizes = {k: np.abs([*_components(sol, v).values()]).max(axis=0) for k, (v, _) in curves.items()}
    ax = _axes(ax)
    for label, size in sizes.items():
        ax.plot(np.asarray(sol.ts), size, curves[label][1], label=label)
    if any((size > 0).any() for size in sizes.values()):
        ax.set_yscale("log", nonpositive="mask")
    return _finish(ax, sol, "largest |error|")


def _scale(values: np.ndarray) -> str:
    """The scale on which these values lie more evenly."""
    if values.dtype.kind not in "iuf":
        return "linear"
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    sizes = np.sort(abs(distinct))
    if len(sizes) < 3 or distinct[0] * distinct[-1] <= 0 or sizes[-1] < _LOG_SPAN * sizes[0]:
        return "linear"
    linear, log = (np.diff(x).max() / np.ptp(x) for x in (sizes, np.log(sizes)))
    return "linear" if linear <= log else "log" if distinct[0] > 0 else "symlog"


def _set_scale(setter: Any, values: np.ndarray) -> None:
    if (scale := _scale(values)) != "linear":
        setter(scale, **({"linthresh": np.nanmin(abs(values)) / 10} if scale == "symlog" else {}))


def _edges(centres: np.ndarray) -> np.ndarray:
    """Of the cells around them: halfway, on their own scale."""
    linear = _scale(centres) == "linear"
    x = centres.astype(float) if linear else np.log(abs(centres))
    x = np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]]
    halves = (x[1:] + x[:-1]) / 2
    return halves if linear else np.sign(centres[0]) * np.exp(halves)


def _map(ax: Axes, x: np.ndarray, y: np.ndarray, size: np.ndarray, ok: np.ndarray) -> None:
    """A mesh if the points form a grid, and else a dot for each."""
    (xs, columns), (ys, rows) = (np.unique(v, return_inverse=True) for v in (x, y))
    positive = size[ok & (size > 0)]
    low, high = (positive.min(), positive.max()) if positive.size else (1e-17, 1e-16)
    norm, colours = LogNorm(low, high), np.where(ok, np.maximum(size, low), np.nan)
    whole = len(xs) * len(ys) == len(x) == len(np.unique(rows * len(xs) + columns))
    # A mark is about as large as its share of the picture, in points.
    width = np.clip(200 / (max(len(xs), len(ys)) if whole else len(x) ** 0.5), 1, 8)
    drawn: Any
    if whole and min(len(xs), len(ys)) > 1 and all(v.dtype.kind in "iuf" for v in (x, y)):
        cells = np.empty((len(ys), len(xs)))
        cells[rows, columns] = colours
        drawn = ax.pcolormesh(_edges(xs), _edges(ys), cells, norm=norm, rasterized=True)
    else:
        drawn = ax.scatter(x[ok], y[ok], width**2, colours[ok], norm=norm, lw=0, rasterized=True)
    if positive.size:
        ax.figure.colorbar(drawn, ax=ax, label="largest |error|")
    _set_scale(ax.set_yscale, y)
    _mark_failures(ax, x[~ok], y[~ok], markersize=width)


def _mark_failures(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    if x.size:
        ax.plot(x, y, "x", color=_FAILED, label=f"{x.size:,} failed", rasterized=True, **style)
        scale = 6 / style.get("markersize", 6)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, markerscale=scale)


def sweep(sols: Solution, x: Any = None, y: Any = None, ax: Axes | None = None) -> Axes:
    """Each trajectory's largest error against `x`, or as a map over `x` and `y`.

    A grid is drawn as a mesh, an axis is logarithmic if the sweep is, and failures are red crosses.

    Args:
        sols: A batch.
        x: A value for each trajectory. By default its number.
        y: A second one, for a map.
        ax: The axes to draw on. By default new ones.
    """
    ok, ax = np.asarray(sols.ok).ravel(), _axes(ax)
    if x is None:
        x = np.arange(ok.size)
        ax.set_xlabel("trajectory")
    x = np.ravel(x)
    for name, values in (("x", x), ("y", x if y is None else y)):
        if np.size(values) != ok.size:
            raise ValueError(
                f"{name} has {np.size(values)} values for {ok.size} trajectories. Give one each."
            )
    flat = [np.abs(np.asarray(e)).reshape(ok.size, -1) for e in jax.tree.leaves(sols.errors)]
    size = np.fmax.reduce(np.concatenate(flat, axis=1), axis=1)
    _set_scale(ax.set_xscale, x)
    if y is not None:
        _map(ax, x, np.ravel(y), size, ok)
        return ax
    ax.plot(x[ok], size[ok], ".", markersize=np.clip(300 / ok.size, 3, 10), rasterized=True)
    ax.set(yscale="log" if (size[ok] > 0).any() else "linear", ylabel="largest |error|")
    _mark_failures(ax, x[~ok], np.full((~ok).sum(), 0.97), transform=ax.get_xaxis_transform())
    return ax


def stability(methods: MethodLike | Sequence[MethodLike], ax: Axes | None = None) -> Axes:
    """The boundary of each method's stability region in the plane of Δt·λ.

    Args:
        methods: A method, as `solve` takes it, or a list.
        ax: The axes to draw on. By default new ones.
    """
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
    _legend(ax)
    return ax
