"""The problems of Constantinescu's paper."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems._problem import problem


def _prince42(t: Any, y: Any, args: Any) -> Any:
    return y - jnp.sin(t) + jnp.cos(t)


def _kulikov2013(t: Any, y: Any, args: Any) -> Any:
    rates = [y[1] ** 0.2 * y[3], 5 * jnp.exp(5 * (y[2] - 1)) * y[3], y[3], -jnp.log(y[0])]
    return jnp.array([2 * t * rate for rate in rates])


def _kulikov2013_exact(t: np.ndarray) -> list[np.ndarray]:
    wave = np.sin(t**2)
    return [np.exp(wave), np.exp(5 * wave), wave + 1, np.cos(t**2)]


def torus(t: Any, y: Any, args: Any) -> Any:
    """Hull's B4: a path on a torus."""
    radius = jnp.sqrt(y[0] ** 2 + y[1] ** 2)
    return jnp.array([-y[1] - y[0] * y[2] / radius, y[0] - y[1] * y[2] / radius, y[0] / radius])


def torus_exact(t: np.ndarray) -> list[np.ndarray]:
    """B4's solution from (3, 0, 0)."""
    return [(2 + np.cos(t)) * np.cos(t), (2 + np.cos(t)) * np.sin(t), np.sin(t)]


def _lstab2(t: Any, y: Any, args: Any) -> Any:
    return jnp.array([args["a"] * y[0] - args["b"] * y[1], args["b"] * y[0] + args["a"] * y[1]])


def _lstab2_exact(t: np.ndarray) -> list[np.ndarray]:
    z = (1 + 1j) * np.exp((-1 + 1j) * t)
    return [z.real, z.imag]


PAPER = (
    problem("prince42", _prince42, 10, [0], exact=lambda t: [np.sin(t)]),
    problem("kulikov2013", _kulikov2013, 4, [1, 1, 1, 1], exact=_kulikov2013_exact),
    problem("hull_b4", torus, 200, [3, 0, 0], exact=torus_exact),
    problem("lstab2", _lstab2, 10, [1, 1], {"a": -1.0, "b": 1.0}, _lstab2_exact),
)
