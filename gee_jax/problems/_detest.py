"""DETEST: Hull, Enright, Fellen and Sedgwick, SIAM J. Numer. Anal. 9 (1972), on t in [0, 20].

C5, the five outer planets, is left out: its 37 constants were not checked against the source.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems._classic import kepler, kepler_exact, van_der_pol
from gee_jax.problems._paper import torus, torus_exact
from gee_jax.problems._problem import Problem, problem


def _detest(label: str, f: Any, y0: Any, exact: Any = None, args: Any = None) -> Problem:
    return problem(f"detest_{label}", f, 20, y0, args, exact)


def _chain(rates: Any, t: Any, y: Any, args: Any) -> Any:
    """Each component decays into the next."""
    flow = np.asarray(rates, y.dtype) * y
    return jnp.pad(flow[:-1], (1, 0)) - flow


def _diffusion(t: Any, y: Any, args: Any) -> Any:
    padded = jnp.pad(y, 1)
    return padded[:-2] - 2 * y + padded[2:]


def _system(rates: Any) -> Any:
    return lambda t, y, args: jnp.array(rates(*y))


def _second_order(acceleration: Any) -> Any:
    return lambda t, y, args: jnp.array([y[1], acceleration(t, y[0], y[1])])


def _bessel(t: np.ndarray) -> list[np.ndarray]:
    x = t + 1
    envelope = np.sqrt(2 / (np.pi * x))
    return [envelope * np.sin(x), envelope * (np.cos(x) - np.sin(x) / (2 * x))]


def _orbit(label: str, eccentricity: float) -> Problem:
    exact = partial(kepler_exact, eccentricity)
    return _detest(label, kepler, exact(np.zeros(())), exact)


DETEST = (
    _detest("a1", lambda t, y, _: -y, [1], lambda t: [np.exp(-t)]),
    _detest("a2", lambda t, y, _: -(y**3) / 2, [1], lambda t: [(1 + t) ** -0.5]),
    _detest("a3", lambda t, y, _: y * jnp.cos(t), [1], lambda t: [np.exp(np.sin(t))]),
    _detest(
        "a4", lambda t, y, _: y / 4 * (1 - y / 20), [1], lambda t: [20 / (1 + 19 * np.exp(-t / 4))]
    ),
    _detest("a5", lambda t, y, _: (y - t) / (y + t), [4]),
    _detest("b1", _system(lambda u, v: [2 * (u - u * v), u * v - v]), [1, 3]),
    _detest("b2", _system(lambda u, v, w: [v - u, u - 2 * v + w, v - w]), [2, 0, 1]),
    _detest("b3", _system(lambda u, v, w: [-u, u - v**2, v**2]), [1, 0, 0]),
    _detest("b4", torus, [3, 0, 0], torus_exact),
    _detest("b5", _system(lambda u, v, w: [v * w, -u * w, -0.51 * u * v]), [0, 1, 1]),
    _detest("c1", partial(_chain, [1] * 9 + [0]), np.eye(10)[0]),
    _detest("c2", partial(_chain, [*range(1, 10), 0]), np.eye(10)[0]),
    _detest("c3", _diffusion, np.eye(10)[0]),
    _detest("c4", _diffusion, np.eye(51)[0]),
    *(_orbit(f"d{i}", e) for i, e in enumerate((0.1, 0.3, 0.5, 0.7, 0.9), 1)),
    _detest(
        "e1",
        _second_order(lambda t, x, v: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x),
        _bessel(np.zeros(())),
        _bessel,
    ),
    _detest("e2", van_der_pol, [2, 0], args={"mu": 1.0}),
    _detest("e3", _second_order(lambda t, x, v: x**3 / 6 - x + 2 * jnp.sin(2.78535 * t)), [0, 0]),
    _detest("e4", _second_order(lambda t, x, v: 0.032 - 0.4 * v**2), [30, 0]),
    _detest("e5", _second_order(lambda t, x, v: jnp.sqrt(1 + v**2) / (25 - t)), [0, 0]),
)
