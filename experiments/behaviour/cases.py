"""Solves that together use every feature and reach most statuses, through public names only.

Each case is a function of the back end, and returns a pytree of arrays.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gee_jax as gee

RATES = np.array([0.7, 1.0, 1.9, 3.1, 4.3])
TIMES = np.linspace(0, 4, 9)
LOCAL, GLOBAL = gee.LocalTol(1e-6, 1e-7), gee.GlobalTol(1e-6, 1e-7)


def pendulum(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([y[1], -k * jnp.sin(y[0]) - 0.1 * y[1]])


def forced(t: Any, y: Any, k: Any) -> Any:
    return pendulum(t, y, k) + jnp.array([0, jnp.cos(2 * t)])


def pulsed(t: Any, y: Any, k: Any) -> Any:
    return pendulum(t, y, k) + jnp.where((t % 1.5) < 0.2 * k, 1.0, 0.0)


def curved_switch(t: Any, y: Any, k: Any) -> Any:
    return pendulum(t, y, k) + jnp.where(jnp.sin(k * t) > 0.3, 1.0, 0.0)


def state_jump(t: Any, y: Any, k: Any) -> Any:
    return pendulum(t, y, k) + jnp.where(y[0] > 0.2, 0.5, 0.0)


def relaxation(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([10 ** (1.5 * k) * (jnp.sin(t) - y[0]), y[0] - y[1]])


def constrained(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([-k * y[0] + y[1] + jnp.where(t > 1.3, 1.0, 0), y[1] ** 3 + y[1] + 1 - y[0]])


def seed(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([-y[0], 3 * k * (y[1] + 1e-12) * (1 - y[1])])


def regrowth(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([8 * k * (t - 2) * y[0], y[0]])


def draining(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([-k * jnp.sqrt(y[0]), 1.0])


def blow_up(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([(k - 0.9) * y[0] ** 2, 1.0])


def sliding(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([-k * jnp.sign(y[0]), 1.0])


def lorenz(t: Any, y: Any, k: Any) -> Any:
    return jnp.array([10 * (y[1] - y[0]), y[0] * (9 * k - y[2]) - y[1], y[0] * y[1] - 3 * y[2]])


def robertson(t: Any, y: Any, k: Any) -> Any:
    slow, fast = 0.04 * k * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def ring(t: Any, y: Any, k: Any) -> Any:
    return k * (jnp.roll(y, 1) - y) + y * (1 - y)


def rotating(t: Any, y: Any, k: Any) -> Any:
    return {"z": 1j * k * y["z"], "r": -abs(y["z"]).sum() * y["r"]}


def sweep(f: Any, backend: str, rates: Any = RATES, **options: Any) -> gee.Solution:
    y0, span = options.pop("y0", np.array([1.0, 0])), options.pop("span", (0, 4))
    options = {"steps": LOCAL, "method": "gee3", "backend": backend} | options
    return gee.solve_batch(f, span, y0, rates, in_axes={"args": 0}, **options)


def _loss(f: Any, backend: str, options: dict[str, Any], rates: Any) -> Any:
    solution = sweep(f, backend, rates, **options)
    times = solution.crossings.t if solution.crossings else 0.0
    squares = (jnp.nan_to_num(x) ** 2 for x in (solution.ys, 1e3 * solution.errors, times))
    return sum(x.sum() for x in squares), solution


def gradient(f: Any, backend: str, **options: Any) -> Any:
    return jax.grad(partial(_loss, f, backend, options), has_aux=True)(RATES)


def tangent(f: Any, backend: str, **options: Any) -> Any:
    return jax.jvp(partial(_loss, f, backend, options), (RATES,), (RATES,), has_aux=True)


def curvature(f: Any, backend: str, **options: Any) -> Any:
    return jax.jvp(jax.grad(lambda k: _loss(f, backend, options, k)[0]), (RATES,), (RATES,))


def by_times(backend: str) -> Any:
    def loss(t1: Any, dose_times: Any, save_times: Any) -> Any:
        doses = gee.Impulses(dose_times, DOSES.function)
        return sweep(forced, backend, span=(0, t1), impulses=doses, save_at=save_times).ys.sum()

    return jax.grad(loss, (0, 1, 2))(4.5, np.array([0.5, 2.2]), TIMES + 0.1)


def error_bars(backend: str) -> Any:
    return gee.grad_with_error(partial(sweep, state_jump, backend), jnp.sum)(RATES)


BOUNCE = gee.Event(lambda t, y, k: y[0] - 0.1, -1, reset=lambda t, y, k: y.at[1].multiply(-0.8))
MARKS = gee.Event(lambda t, y, k: jnp.array([y[1] + 0.2, t - 1.5]), terminal=False)
STOP = gee.Event(lambda t, y, k: y[0] + 0.7)
DOSES = gee.Impulses([0, 1, 1, 2.5, 4], lambda t, y, k, i: y.at[0].add(-0.3 * k + 0.1 * i))
DAE = {"method": "stiff", "mass": np.diag([1.0, 0]), "save_at": TIMES}
CHEMISTRY = {"y0": np.eye(3)[0], "span": (0, 100), "method": "gee6", "max_steps": 3000}
EVERYTHING = {"event": [BOUNCE, MARKS, STOP], "impulses": DOSES, "save_at": TIMES}
SINGLE = {"y0": np.float32([1, 0]), "rates": np.float32(RATES)}

_SOLVES: dict[str, tuple[Any, dict[str, Any]]] = {
    "local": (pendulum, {"method": "gee6"}),
    "order 8": (forced, {"method": "gee8", "save_at": TIMES}),
    "global": (forced, {"method": "gee6", "steps": GLOBAL, "save_at": TIMES}),
    "blind spot": (pendulum, {"method": "rk32g1", "steps": GLOBAL}),
    "fixed": (forced, {"steps": gee.FixedStep(0.013)}),
    "grid": (forced, {"steps": gee.Grid(TIMES**2 / 4), "save_at": "steps"}),
    "increment": (forced, {"steps": gee.LocalTol(signal="increment"), "error0": 1e-5}),
    "backward": (forced, {"span": (4, 0), "steps": gee.GlobalTol(stops=[1.0], dt_max=0.5)}),
    "dense": (forced, {"steps": GLOBAL, "dense": True, "save_at": "steps", "max_steps": 900}),
    "save_fn": (forced, {"steps": GLOBAL, "save_fn": lambda t, y, k: y @ y, "save_at": TIMES}),
    "float32": (forced, SINGLE | {"steps": gee.GlobalTol(1e-6, 1e-6), "save_at": TIMES}),
    "far from zero": (forced, SINGLE | {"span": (1e5, 1e5 + 4)}),
    "complex": (rotating, {"y0": {"z": np.array([1j, 2]), "r": 1.0}, "steps": GLOBAL}),
    "40 components": (ring, {"y0": np.eye(40)[0]}),
    "event": (pendulum, {"event": STOP, "steps": GLOBAL, "save_at": TIMES}),
    "event, fixed": (pendulum, {"event": STOP, "steps": gee.FixedStep(n=40)}),
    "edge": (draining, {"event": lambda t, y, k: y[0]}),
    "rest": (pendulum, {"event": gee.SteadyState(1e-3, 1e-3), "span": (0, np.inf)}),
    "resets": (forced, {"event": BOUNCE, "span": (0, 40), "max_crossings": 40}),
    "doses, fixed": (forced, {"impulses": DOSES, "steps": gee.FixedStep(0.07), "save_at": TIMES}),
    "curved switch": (curved_switch, {"steps": GLOBAL}),
    "all jumps": (pulsed, EVERYTHING | {"steps": GLOBAL}),
    "state jump": (state_jump, {"steps": GLOBAL}),
    "seed": (seed, {"steps": GLOBAL}),
    "regrowth": (regrowth, {"steps": GLOBAL}),
    "regrowth, local": (regrowth, {}),
    "blow-up": (blow_up, {"steps": gee.LocalTol(dt_min=1e-9)}),
    "sliding": (sliding, {"max_steps": 5000}),
    "chaos": (lorenz, {"y0": np.ones(3), "span": (0, 60), "method": "gee6", "steps": GLOBAL}),
    "looks stiff": (relaxation, {"method": "gee6", "max_steps": 5000}),
    "Robertson, explicit": (robertson, CHEMISTRY),
    "auto": (relaxation, {"method": "auto", "steps": GLOBAL, "save_at": TIMES}),
    "auto, fixed": (relaxation, {"method": "auto", "steps": gee.FixedStep(n=100)}),
    "stiff": (robertson, CHEMISTRY | {"method": "stiff", "dense": True, "max_steps": 300}),
    "stiff seed": (seed, {"method": "stiff", "steps": GLOBAL}),
    "constraints": (constrained, DAE | {"impulses": DOSES, "steps": gee.LocalTol(stops=[3.0])}),
}
_GRADIENTS = ["global", "fixed", "dense", "save_fn", "event", "all jumps", "auto", "constraints"]

CASES: dict[str, Callable[[str], Any]] = {
    **{name: partial(sweep, f, **options) for name, (f, options) in _SOLVES.items()},
    **{f"gradient: {n}": partial(gradient, _SOLVES[n][0], **_SOLVES[n][1]) for n in _GRADIENTS},
    "gradient: local": partial(gradient, pendulum),
    "gradient: times": by_times,
    "gradient: error bars": error_bars,
    "tangent: all jumps": partial(tangent, pulsed, **EVERYTHING),
    "curvature: event": partial(curvature, forced, event=STOP),
}
