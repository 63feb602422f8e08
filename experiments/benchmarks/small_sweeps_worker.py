"""Prints true errors and times of the small sweeps on XLA, for whichever version is imported."""

import inspect
import json
import timeit
from typing import Any

import jax
import numpy as np
from workloads import Workload, workloads

import gee_jax as gee

TOLERANCES = np.geomspace(1e-2, 1e-8, 7)
ON_XLA = {"backend": "xla"} if "backend" in inspect.signature(gee.solve).parameters else {}


def errors_and_times(work: Workload) -> list[tuple[float, float]]:
    @jax.jit
    def corrected(y0: Any, args: Any, tolerance: Any) -> Any:
        options = {"steps": gee.LocalTol(tolerance, tolerance), "save_at": work.save_at} | ON_XLA
        sols = gee.solve_batch(work.f, (0, work.t1), y0, args, in_axes={work.over: 0}, **options)
        return sols.corrected

    def run(tolerance: float) -> np.ndarray:
        return np.asarray(corrected(work.y0, work.args, np.float64(tolerance)))

    exact = run(1e-12)
    return [
        (
            float(np.nan_to_num(np.sqrt(np.mean((run(x) - exact) ** 2)), nan=1)),
            min(timeit.repeat(lambda x=x: run(x), number=1, repeat=4)),
        )
        for x in TOLERANCES
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    small = [x for x in workloads() if x.over and not x.gradient and x.y0.shape[-1] <= 4]
    print(json.dumps({work.name: errors_and_times(work) for work in small}))
