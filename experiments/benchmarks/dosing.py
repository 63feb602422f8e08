"""The population of examples/population_dosing.py, beside Diffrax chained from dose to dose."""

import runpy
from functools import partial
from pathlib import Path
from typing import Any

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np
from speed import PEERS, calibrated

import gee_jax as gee

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples/population_dosing.py"))
TIMES, COUNT, GOAL = EXAMPLE["TIMES"], 4096, 1e-6
# No interval between two doses holds more of the saved times.
_SAVES = 4


def chained(method: Any, patient: Any, hours: Any, tolerance: Any) -> Any:
    """One patient. Each solve saves the few times that may lie within it."""

    def interval(carry: Any, ends: Any) -> Any:
        y, saved = carry
        slots = jnp.searchsorted(TIMES, ends[0], side="right") + np.arange(_SAVES)
        ts = jnp.asarray(TIMES).at[slots].get(mode="fill", fill_value=np.inf)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(EXAMPLE["body"]),
            method,
            *ends,
            None,
            EXAMPLE["swallow"](ends[0], y, patient, 0),
            patient,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            saveat=diffrax.SaveAt(ts=jnp.minimum(ts, ends[1]), t1=True),
            throw=False,
        ).ys
        places = jnp.where(ts <= ends[1], slots, len(TIMES))
        return (ys[-1], saved.at[places].set(ys[:-1], mode="drop")), None

    start, ends = (jnp.zeros(3), jnp.zeros((len(TIMES), 3))), jnp.append(hours[1:], TIMES[-1])
    return jax.lax.scan(interval, start, (hours, ends))[0][1]


def peer(method: Any, patients: Any, hours: Any) -> Any:
    every = jax.vmap(partial(chained, method), (0, 0, None))
    run = jax.jit(
        harness.on_devices(every, (jax.P("batch"), jax.P("batch"), jax.P()), jax.P("batch"))
    )
    return partial(run, *jax.device_put((patients, hours)))


if __name__ == "__main__":
    options = harness.options(__doc__)
    patients, hours = EXAMPLE["population"](COUNT)
    local = jax.tree.map(harness.as_a_user_has_it, (patients, hours))

    def ours(answer: str, tolerance: float) -> Any:
        return getattr(
            EXAMPLE["simulate"](*local, steps=gee.LocalTol(tolerance, tolerance)), answer
        )

    solvers = {f"gee-jax, `{answer}`": partial(ours, answer) for answer in ("corrected", "ys")}
    solvers |= {
        f"Diffrax's {name}": peer(method, patients, hours) for name, method in PEERS.items()
    }
    exact = np.asarray(solvers["Diffrax's Dopri8"](1e-13))

    def error(solver: Any, tolerance: float) -> float:
        return float(np.sqrt(np.mean(((np.asarray(solver(tolerance)) - exact) / (1 + exact)) ** 2)))

    tuned = [calibrated(partial(error, solver), GOAL) for solver in solvers.values()]
    times = harness.best_times([partial(run, x) for run, (x, _) in zip(solvers.values(), tuned)])
    rows = [
        [name, f"{error:.1e}", harness.duration(time), f"{min(times[2:]) / time:.3g}×"]
        for name, (_, error), time in zip(solvers, tuned, times)
    ]
    head = ["solver", "true error", "time", "speed over Diffrax's best"]
    harness.publish("dosing", harness.markdown(head, rows), options.write)
