"""Well-known systems with parameters to sweep."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems._problem import problem


def _lorenz(t: Any, y: Any, args: Any) -> Any:
    return jnp.array(
        [
            args["sigma"] * (y[1] - y[0]),
            y[0] * (args["rho"] - y[2]) - y[1],
            y[0] * y[1] - args["beta"] * y[2],
        ]
    )


def _lorenz96(t: Any, y: Any, args: Any) -> Any:
    return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + args["forcing"]


def _lotka_volterra(t: Any, y: Any, args: Any) -> Any:
    prey, predators = y
    return jnp.array(
        [prey * (args["a"] - args["b"] * predators), predators * (args["d"] * prey - args["c"])]
    )


def van_der_pol(t: Any, y: Any, args: Any) -> Any:
    """The relaxation oscillator, which stiffens as `mu` grows."""
    return jnp.array([y[1], args["mu"] * (1 - y[0] ** 2) * y[1] - y[0]])


def kepler(t: Any, y: Any, args: Any) -> Any:
    """Two bodies in the plane: position, then velocity."""
    square = y[0] ** 2 + y[1] ** 2
    pull = -1 / (square * jnp.sqrt(square))
    return jnp.array([y[2], y[3], pull * y[0], pull * y[1]])


def kepler_exact(e: Any, t: np.ndarray) -> list[np.ndarray]:
    """The orbit of eccentricity `e` and period 2π, from its closest point."""
    anomaly = t + 0.85 * e * np.sign(np.sin(t))
    for _ in range(30):
        anomaly = anomaly - (anomaly - e * np.sin(anomaly) - t) / (1 - e * np.cos(anomaly))
    cos, sin, minor = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - e**2)
    return [cos - e, minor * sin, -sin / (1 - e * cos), minor * cos / (1 - e * cos)]


CLASSIC = (
    problem("lorenz", _lorenz, 1, [1, 0, 0], {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}),
    problem("lorenz96", _lorenz96, 1, 8 + np.eye(40)[0], {"forcing": 8.0}),
    problem(
        "lotka_volterra", _lotka_volterra, 10, [1, 1], {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0}
    ),
    problem("van_der_pol", van_der_pol, 20, [2, 0], {"mu": 1.0}),
    problem(
        "kepler", kepler, 20, kepler_exact(0.5, np.zeros(())), exact=partial(kepler_exact, 0.5)
    ),
)
