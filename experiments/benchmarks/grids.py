"""Reaction and diffusion on a rod and on a plate, beside SciPy's BDF with a sparse Jacobian."""

import time
from collections.abc import Callable
from functools import reduce
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, sparse

import gee_jax as gee

TOLERANCE, END, DIFFUSION, GROWTH = 1e-5, 2.0, 0.05, 5.0
SHAPES = [(10_000,), (100_000,), (32, 32), (100, 100)]


def fisher(t: Any, u: Any, diffusion: Any, xp: Any = jnp) -> Any:
    """Logistic growth and diffusion on the unit interval or square, with u = 0 at the edge."""
    change = GROWTH * u * (1 - u)
    for axis, cells in enumerate(u.shape):
        padded = xp.pad(u, [(int(other == axis),) * 2 for other in range(u.ndim)])
        change += diffusion * (cells + 1) ** 2 * xp.diff(padded, 2, axis)
    return change


def bump(shape: tuple[int, ...]) -> np.ndarray:
    places = (np.linspace(0, 1, cells + 2)[1:-1] for cells in shape)
    return reduce(np.outer, (np.exp(-50 * (x - 0.4) ** 2) * np.sin(np.pi * x) for x in places))


def by_scipy(shape: tuple[int, ...], tolerance: float) -> tuple[np.ndarray, float]:
    """The state at the end, and the time that it took."""
    lines = [
        sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
        for n in shape
    ]
    diffusion, start = DIFFUSION * reduce(sparse.kronsum, lines).tocsc(), time.perf_counter()
    found = integrate.solve_ivp(
        lambda t, u: fisher(t, u.reshape(shape), DIFFUSION, np).ravel(),
        (0, END),
        bump(shape).ravel(),
        "BDF",
        [END],
        rtol=tolerance,
        atol=tolerance,
        jac=lambda t, u: diffusion + sparse.diags_array(GROWTH * (1 - 2 * u)),
    )
    return found.y.reshape(shape), time.perf_counter() - start


def ours(shape: tuple[int, ...], backend: str) -> Callable[[], Any]:
    options = {"method": "auto", "steps": gee.GlobalTol(TOLERANCE, TOLERANCE), "backend": backend}
    solve = jax.jit(lambda y0: gee.solve(fisher, (0, END), y0, DIFFUSION, **options).ys[0])
    y0 = bump(shape)
    return lambda: solve(y0)


def rows_for(shape: tuple[int, ...]) -> list[list[Any]]:
    truth = by_scipy(shape, TOLERANCE / 300)[0]

    def error(u: Any) -> float:
        return float(np.max(abs(np.asarray(u) - truth) / (TOLERANCE * (1 + abs(truth)))))

    for tolerance in TOLERANCE * 10 ** -np.arange(0, 2.1, 0.5):
        found, theirs = by_scipy(shape, tolerance)
        if error(found) <= 1:
            break
    theirs, rows = min(theirs, by_scipy(shape, tolerance)[1]), []
    for backend in ("auto", "xla"):
        run = ours(shape, backend)
        first = harness.seconds(run)
        later = min(harness.seconds(run) for _ in range(2))
        cells = " × ".join(f"{n:,}" for n in shape)
        times = map(harness.duration, (first - later, later, theirs))
        rows.append([cells, f"`{backend}`", f"{error(run()):.2f}", *times, f"{later / theirs:.2f}"])
    return rows


def main() -> None:
    options = harness.options(__doc__)
    head = ["cells", "`backend`", "error", "first call", "ours", "SciPy", "ours over SciPy's"]
    rows = [row for shape in SHAPES for row in rows_for(shape)]
    harness.publish("grids", harness.markdown(head, rows), options.write)


if __name__ == "__main__":
    main()
