"""Fixed-step sweeps with glee35, beside Diffrax's Bosh3 and a C loop."""

import shutil
from typing import Any

import diffrax
import harness
import jax
import numpy as np
from c_loop import c_sweep
from workloads import with_parameter

import gee_jax as gee
from gee_jax.problems import get_problem

METHOD = gee.get_method("glee35")
# The problem, its parameter and that one's range, trajectories, steps, and dtype.
SWEEPS = [
    ("lorenz", "rho", 21, 16_384, 1000, np.float64),
    ("lorenz", "rho", 21, 16_384, 1000, np.float32),
    ("lorenz96", "forcing", 8, 2048, 500, np.float64),
    ("lorenz96", "forcing", 8, 2048, 500, np.float32),
]


def row(name: str, parameter: str, top: float, count: int, steps: int, dtype: Any) -> list[str]:
    problem = get_problem(name)
    y0, values = problem.y0.astype(dtype), np.linspace(0, top, count, dtype=dtype)

    f = with_parameter(name, parameter)

    def ours(values: Any = harness.as_a_user_has_it(values)) -> Any:  # noqa: B008
        fixed = gee.FixedStep(n=steps)
        return gee.solve_batch(
            f, (0, 1), y0, values, in_axes={"args": 0}, method=METHOD, steps=fixed
        )

    def one(value: Any, y0: Any) -> Any:
        term, times = diffrax.ODETerm(f), map(dtype, (0, 1, 1 / steps))
        return diffrax.diffeqsolve(term, diffrax.Bosh3(), *times, y0, value, throw=False).ys[0]

    split = jax.P("batch")
    peer = jax.jit(harness.on_devices(jax.vmap(one, (0, None)), (split, jax.P()), split))
    runs = [ours, lambda: peer(values, y0)]
    compile_times = [harness.first_call(run) for run in runs]
    if shutil.which("cc"):
        runs += [c_sweep(METHOD, y0, values, steps, vector_bytes) for vector_bytes in (32, 64)]
    for run in runs[1:]:
        np.testing.assert_allclose(run(), ours().corrected[:, 0], atol=0.02)
    mine, theirs, *in_c = np.array(harness.best_times(runs)) * 1e9 / (count * steps)
    c = min(in_c, default=np.nan)
    return [
        f"{name}, {count:,} × {steps:,}, {dtype.__name__}",
        *(f"{ns:.3g}" for ns in (mine, theirs, c)),
        f"{theirs / mine:.1f}×",
        f"{mine / c:.2f}×",
        "{:.2f} s / {:.2f} s".format(*compile_times),
    ]


if __name__ == "__main__":
    write = harness.options(__doc__).write
    head = ["trajectories × steps", "ours, ns", "Bosh3, ns", "C, ns", "speed-up", "time over C's"]
    rows = [row(*sweep) for sweep in SWEEPS]
    harness.publish("fixed", harness.markdown([*head, "first call, ours / Diffrax"], rows), write)
