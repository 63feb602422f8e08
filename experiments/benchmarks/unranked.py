"""Twenty smooth problems that no search has ranked on. The searches use DETEST."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems import Problem, get_problem

_MOON = 0.012277471
_MASSES = np.arange(1.0, 8)
_STARS = [[3, 3, -1, -3, 2, -2, 2], [3, -3, 2, 0, 0, -4, 4]]
_SPEEDS = [[0, 0, 0, 0, 0, 1.75, -1.5], [0, 0, 0, -1.25, 1, 0, 0]]


def _arenstorf(t: Any, y: Any) -> Any:
    pull = jnp.array([y[0] + 2 * y[3], y[1] - 2 * y[2]])
    for mass, place in ((1 - _MOON, -_MOON), (_MOON, 1 - _MOON)):
        away = y[:2] - np.array([place, 0])
        pull -= mass * away / (away @ away) ** 1.5
    return jnp.concatenate([y[2:], pull])


def _pleiades(t: Any, y: Any) -> Any:
    places = y[:14].reshape(2, 7)
    towards = places[:, None] - places[:, :, None]
    squares = (towards**2).sum(axis=0) + np.eye(7)
    return jnp.concatenate(
        [y[14:], (towards * (_MASSES[None] / squares**1.5)[None]).sum(2).ravel()]
    )


def _chain_of_springs(t: Any, y: Any) -> Any:
    stretch = jnp.diff(jnp.pad(y[:8], 1))
    return jnp.concatenate([y[8:], jnp.diff(stretch + stretch**3)])


def problem_of(name: str, f: Any, t1: float, y0: Any) -> Problem:
    return Problem(name, lambda t, y, _: jnp.asarray(f(t, y)), (0, t1), np.array(y0, float))


def _longer(name: str, t1: float, **args: float) -> Problem:
    problem = get_problem(name)
    return Problem(name, problem.f, (0, t1), problem.y0, problem.args and problem.args | args)


UNRANKED = (
    *(_longer("lorenz", 4), _longer("lorenz96", 1), _longer("lotka_volterra", 30)),
    *(_longer("van_der_pol", 20, mu=3.0), _longer("kepler", 50)),
    problem_of("Arenstorf", _arenstorf, 10, [0.994, 0, 0, -2.00158510637908]),
    problem_of("Pleiades", _pleiades, 3, np.ravel([*_STARS, *_SPEEDS])),
    problem_of("springs", _chain_of_springs, 30, np.eye(16)[2]),
    problem_of("oscillator", lambda t, y: [y[1], -y[0]], 100, [1, 0]),
    problem_of("pendulum", lambda t, y: [y[1], -jnp.sin(y[0])], 40, [2.5, 0]),
    problem_of("Mathieu", lambda t, y: [y[1], -(2 + 0.5 * jnp.cos(t)) * y[0]], 30, [1, 0]),
    problem_of("Airy", lambda t, y: [y[1], -t * y[0]], 15, [1, 0]),
    problem_of(
        "Brusselator",
        lambda t, y: [1 + y[0] * (y[0] * y[1] - 4), y[0] * (3 - y[0] * y[1])],
        20,
        [1.5, 3],
    ),
    problem_of(
        "Rössler",
        lambda t, y: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 5.7)],
        30,
        [1, 1, 1],
    ),
    problem_of(
        "neuron",
        lambda t, y: [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, 0.08 * (y[0] + 0.7 - 0.8 * y[1])],
        100,
        [0, 0],
    ),
    problem_of(
        "epidemic", lambda t, y: [-0.5 * y[0] * y[1], (0.5 * y[0] - 0.1) * y[1]], 100, [0.99, 0.01]
    ),
    problem_of(
        "Hénon-Heiles",
        lambda t, y: [y[2], y[3], -y[0] * (1 + 2 * y[1]), y[1] * (y[1] - 1) - y[0] ** 2],
        50,
        [0, 0.1, 0.4, 0.1],
    ),
    problem_of("spin", lambda t, y: jnp.cross(jnp.array([jnp.cos(3 * t), 0, 3]), y), 15, [0, 0, 1]),
    problem_of(
        "glider",
        lambda t, y: [-jnp.sin(y[1]) - 0.1 * y[0] ** 2, y[0] - jnp.cos(y[1]) / y[0]],
        30,
        [2, 0],
    ),
    problem_of("harvest", lambda t, y: y * (1 - y) - 0.2 * (1 + jnp.sin(t)) * y, 40, [0.5]),
)
