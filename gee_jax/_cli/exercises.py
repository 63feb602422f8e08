"""The self-test's problems, all with closed forms. Run as a module, it reports on one back end."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.options import FixedStep, GlobalTol, LocalTol
from gee_jax._batch.solve_batch import solve_batch

# Marks the lines that are reports, since a driver may print too.
REPORT = "report: "
# Primes, so that the last vector or block of threads is partly idle.
_TRAJECTORIES = {True: 4099, False: 100_003}
_TIMES = np.linspace(0, 1, 21)
_REPEATS = 3


class Exercise(NamedTuple):
    """A sweep over a parameter w from 1 to 8. Its answers must be this near, and `ok`."""

    answers: Callable[[Callable[..., Any], Any], Any]
    exact: Callable[[np.ndarray], np.ndarray]
    dtype: type
    tolerance: float


def _oscillator(t: Any, y: Any, w: Any) -> Any:
    return jnp.array([w * y[1], -w * y[0]])


def _swing(solve: Callable[..., Any], w: Any, **options: Any) -> Any:
    return solve(_oscillator, (0, 1), np.array([1, 0], w.dtype), w, **options)


def _where_ok(solution: Any, values: Any) -> Any:
    return jnp.where(solution.ok.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)


def _positions(solve: Callable[..., Any], w: Any, **options: Any) -> Any:
    solution = _swing(solve, w, **options)
    return _where_ok(solution, solution.ys[..., 0])


def _estimate(solve: Callable[..., Any], w: Any) -> Any:
    """Steps so long that y misses the tolerance, and only y + ε meets it."""
    solution = _swing(solve, w, method="gee3", steps=FixedStep(n=200))
    return _where_ok(solution, solution.corrected[..., 0])


def _first_zero(solve: Callable[..., Any], w: Any) -> Any:
    solution = _swing(solve, 2 * w, steps=GlobalTol(0, 1e-8), event=lambda t, y, w: y[0])
    return _where_ok(solution, solution.event.t)


def _uneven(solve: Callable[..., Any], w: Any) -> Any:
    def f(t: Any, y: Any, rate: Any) -> Any:
        return rate * jnp.cos(rate * t) * y

    solution = solve(f, (0, 1), np.ones((), w.dtype), w**2, steps=GlobalTol(0, 1e-7))
    return _where_ok(solution, solution.ys)


def _gradient(solve: Callable[..., Any], w: Any) -> Any:
    return jax.grad(lambda w: _positions(solve, w, steps=LocalTol(1e-9, 1e-9)).sum())(w)


def _cosine(w: np.ndarray) -> np.ndarray:
    return np.cos(w)[:, None]


EXERCISES = {
    "GlobalTol, float32": Exercise(
        partial(_positions, steps=GlobalTol(0, 1e-4)), _cosine, np.float32, 1e-4
    ),
    "21 saved times, float32": Exercise(
        partial(_positions, steps=LocalTol(1e-6, 1e-6), save_at=_TIMES),
        lambda w: np.cos(w[:, None] * _TIMES),
        np.float32,
        1e-4,
    ),
    "the estimate, fixed steps": Exercise(_estimate, _cosine, np.float64, 3e-7),
    "uneven effort": Exercise(_uneven, lambda w: np.exp(np.sin(w**2))[:, None], np.float64, 1e-7),
    "an event": Exercise(_first_zero, lambda w: np.pi / (4 * w), np.float64, 1e-8),
    "a gradient": Exercise(_gradient, lambda w: -np.sin(w), np.float64, 1e-7),
}
# A TPU has no float64, and is held to this instead.
_IN_FLOAT32 = 1e-3


def report(exercise: Exercise, backend: Any, size: int) -> dict[str, Any]:
    """Whether a back end does an exercise right, and how long it takes."""
    doubles = jax.enable_x64.value

    def solve(*problem: Any, **options: Any) -> Any:
        if not doubles and isinstance(options["steps"], GlobalTol):
            options["steps"] = GlobalTol(0, _IN_FLOAT32)
        elif not doubles and isinstance(options["steps"], LocalTol):
            options["steps"] = LocalTol()
        return solve_batch(*problem, in_axes={"args": 0}, backend=backend, **options)

    w = np.random.default_rng(0).uniform(1, 8, size).astype(exercise.dtype if doubles else "f4")
    times, parameters = [], jnp.asarray(w)
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        try:
            found = jax.block_until_ready(exercise.answers(solve, parameters))
        except ValueError as error:
            if "cannot serve" not in str(error):
                raise
            return {"declined": str(error)}
        times.append(time.perf_counter() - start)
    errors = abs(np.asarray(found) - exercise.exact(w.astype(float)))
    share = float(errors.max() / (exercise.tolerance if doubles else _IN_FLOAT32))
    return {"right": share <= 1, "share": share, "first": times[0], "seconds": min(times[1:])}


def main(backend: str, size: int) -> None:
    """Print a line for each exercise as soon as it is done."""
    device = jax.devices()[0]
    size = size or _TRAJECTORIES[device.platform == "cpu"]
    setting = f"{device.device_kind}, JAX {jax.__version__}, {size:,} trajectories"
    warnings.simplefilter("ignore")
    with jax.enable_x64(device.platform != "tpu"):
        for name, exercise in EXERCISES.items():
            found = report(exercise, backend, size) | {"name": name, "setting": setting}
            print(REPORT + json.dumps(found), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
