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


def chained(method: Any, saves: bool, patient: Any, hours: Any, tolerance: Any) -> Any:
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
            saveat=diffrax.SaveAt(ts=jnp.minimum(ts, ends[1]) if saves else None, t1=True),
            throw=False,
        ).ys
        places = jnp.where(ts <= ends[1], slots, len(TIMES))
        return (ys[-1], saved.at[places].set(ys[:-1], mode="drop") if saves else ys), None

    start, ends = (
        (jnp.zeros(3), jnp.zeros((len(TIMES) if saves else 1, 3))),
        jnp.append(hours[1:], TIMES[-1]),
    )
    return jax.lax.scan(interval, start, (hours, ends))[0][1]


def peer(method: Any, saves: bool, patients: Any, hours: Any) -> Any:
    every = jax.vmap(partial(chained, method, saves), (0, 0, None))
    run = jax.jit(
        harness.on_devices(every, (jax.P("batch"), jax.P("batch"), jax.P()), jax.P("batch"))
    )
    return partial(run, *jax.device_put((patients, hours)))


def compare(patients: Any, hours: Any, saves: bool) -> list[str]:
    def answers(local: Any, tolerance: Any) -> Any:
        steps, save_at = gee.LocalTol(tolerance, tolerance), TIMES if saves else None
        sols = EXAMPLE["simulate"](local, hours, steps=steps, save_at=save_at, mesh=mesh)
        return sols.corrected, sols.ys

    local, mesh = jax.tree.map(harness.as_a_user_has_it, patients), harness.one_cpu()
    jitted = partial(jax.jit(answers), local)
    solvers = [lambda x: jitted(x)[0], lambda x: jitted(x)[1]]
    solvers += [peer(method, saves, patients, hours) for method in PEERS.values()]
    exact = np.asarray(solvers[-1](1e-13))

    def error(solver: Any, tolerance: float) -> float:
        return float(np.sqrt(np.mean(((np.asarray(solver(tolerance)) - exact) / (1 + exact)) ** 2)))

    tuned = [calibrated(partial(error, solver), GOAL) for solver in solvers]
    runs = [partial(run, tolerance) for run, (tolerance, _) in zip(solvers, tuned)]
    eager, mine, plain, *theirs = harness.best_times(
        [partial(answers, local, tuned[0][0]), *runs], 2
    )
    best = int(np.argmin(theirs))
    return [
        f"{len(TIMES)} times" if saves else "the end",
        f"{tuned[0][1]:.1e} / {tuned[2 + best][1]:.1e}",
        harness.duration(mine),
        f"{harness.duration(theirs[best])} ({list(PEERS)[best]})",
        f"**{theirs[best] / mine:.3g}×**",
        *(f"{theirs[best] / time:.3g}×" for time in (eager, plain)),
    ]


if __name__ == "__main__":
    options = harness.options(__doc__)
    rows = [compare(*EXAMPLE["population"](COUNT), saves) for saves in (False, True)]
    head = [
        "saved",
        "true error, ours / Diffrax",
        "ours",
        "Diffrax",
        "speed-up",
        "eager",
        "for `ys`",
    ]
    harness.publish("dosing", harness.markdown(head, rows), options.write)
