"""The work whose GPU program is counted: a Lorenz sweep for each feature, and two large models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gee_jax as gee

TIMES = np.linspace(0, 1, 100)
ADAPTIVE = gee.LocalTol(1e-5, 1e-5)
FEATURES: dict[str, dict[str, Any]] = {
    "LocalTol": {},
    "GlobalTol": {"steps": gee.GlobalTol(1e-3, 1e-3)},
    "FixedStep": {"steps": gee.FixedStep(n=100)},
    "Grid": {"steps": gee.Grid(TIMES**2)},
    "100 saved times": {"save_at": TIMES},
    "every step saved": {"save_at": "steps", "max_steps": 64},
    "dense output": {"dense": True, "max_steps": 64},
    "an event": {"event": lambda t, y, rho: y[2] - 20},
    "gradient": {},
    "gradient, 100 saved times": {"save_at": TIMES},
    "jacfwd": {},
    "stiff": {"method": "stiff"},
    "gradient, stiff": {"method": "stiff"},
    "auto": {"method": "auto"},
    "a reset": {"event": gee.Event(lambda t, y, rho: y[2] - 20, reset=lambda t, y, rho: y / 2)},
    "impulses": {"impulses": gee.Impulses(TIMES[::5], lambda t, y, rho, i: y + 1)},
    "a switch": {},
}


def lorenz(t: Any, y: Any, rho: Any) -> Any:
    return jnp.array([10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def switched(t: Any, y: Any, rho: Any) -> Any:
    return lorenz(t, y, jnp.where(t < rho / 30, rho, 0))


def sweep(feature: str, **more: Any) -> Callable[[Any], Any]:
    """A function of the sweep's values of rho."""
    options = {"steps": ADAPTIVE, "in_axes": {"args": 0}} | FEATURES[feature] | more

    f = switched if feature == "a switch" else lorenz

    def solve(rho: Any) -> gee.Solution:
        return gee.solve_batch(f, (0, 1), np.array([1, 0, 0], rho.dtype), rho, **options)

    if feature.startswith("gradient"):
        return jax.grad(lambda rho: (solve(rho).ys ** 2).sum())
    if feature == "jacfwd":
        return lambda rho: jax.jvp(lambda rho: solve(rho).ys, (rho,), (jnp.ones_like(rho),))
    return solve


def _network(t: Any, y: Any, _: Any) -> Any:
    random = np.random.default_rng(0)
    first, second, last = (random.normal(size=s).astype(y.dtype) for s in _LAYERS)
    return last @ jnp.tanh(second @ jnp.tanh(first @ y))


def _stencil(t: Any, u: Any, _: Any) -> Any:
    return sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1)) - u * (3 + u)


_LAYERS = (64, 4), (64, 64), (4, 64)
# Each has its f, and the shape of a batch of initial states.
LARGE_MODELS = {"a neural ODE": (_network, (4096, 4)), "a stencil": (_stencil, (512, 64, 64))}


def large_sweep(name: str) -> Callable[[Any], Any]:
    """A function of the batch's initial states."""
    return lambda y0: gee.solve_batch(LARGE_MODELS[name][0], (0, 1), y0, steps=ADAPTIVE)
