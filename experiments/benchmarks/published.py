"""The Lorenz sweep of GPUODEBenchmarks: 2²¹ trajectories in float32, beside Diffrax's Tsit5.

It is meant for a GPU. On a CPU it runs only with a `--count`.
"""

import sys
from functools import partial
from typing import Any

import diffrax
import harness
import jax
import numpy as np
from scipy.integrate import solve_ivp
from workloads import with_parameter

import gee_jax as gee

LORENZ, Y0 = with_parameter("lorenz", "rho"), np.float32([1, 0, 0])
# The published tolerance of 1e-8 is below float32's rounding, which gee-jax reports as a failure.
TOLERANCES = (1e-4, 1e-6)
CHECKED = 32


def ours(backend: Any, tolerance: float, rhos: Any) -> Any:
    steps, axes = gee.LocalTol(tolerance, tolerance), {"args": 0}
    sols = gee.solve_batch(LORENZ, (0, 1), Y0, rhos, in_axes=axes, steps=steps, backend=backend)
    return sols.corrected[:, 0]


@partial(jax.jit, static_argnums=0)
def peer(tolerance: float, rhos: Any) -> Any:
    term, steps = diffrax.ODETerm(LORENZ), diffrax.PIDController(tolerance, tolerance)
    solve = partial(diffrax.diffeqsolve, term, diffrax.Tsit5(), 0.0, 1.0, 0.001, Y0, throw=False)
    return jax.vmap(lambda rho: solve(rho, stepsize_controller=steps).ys[0])(rhos)


def truth(rho: float) -> np.ndarray:
    with jax.default_device("cpu"):
        f = jax.jit(LORENZ)
        return solve_ivp(f, (0, 1), Y0, "DOP853", args=(rho,), rtol=1e-11, atol=1e-11).y[:, -1]


if __name__ == "__main__":
    options = harness.options(__doc__, count=0 if jax.default_backend() == "cpu" else 2**21)
    if not options.count:
        sys.exit(print("There is no GPU, so the published sweep is left out."))
    rhos = np.linspace(0, 21, options.count, dtype=np.float32)
    sample = np.linspace(0, options.count - 1, CHECKED).astype(int)
    exact, rows = np.array([truth(float(rho)) for rho in rhos[sample]]), []
    solvers = {"Diffrax": peer, "XLA": partial(ours, "xla"), "kernel": partial(ours, "kernel")}
    with jax.enable_x64(False):
        placed = jax.device_put(rhos, jax.devices()[0])
        for name, solver in solvers.items():
            for tolerance in TOLERANCES:
                run = partial(solver, tolerance, placed)
                error = abs(np.asarray(run())[sample] - exact).max()
                time = harness.duration(harness.best_times([run])[0])
                rows.append([name, tolerance, f"{error:.1e}", time])
                print(*rows[-1], file=sys.stderr)
    head = [f"{options.count:,} trajectories", "tolerance", "largest true error", "time"]
    harness.publish("published", harness.markdown(head, rows), options.write)
