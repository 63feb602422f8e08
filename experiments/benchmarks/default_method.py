"""The default method's calls of f over `gee6`'s, on problems that played no part in choosing it."""

from typing import Any

import harness
import jax.numpy as jnp
import numpy as np
from unranked import problem_of

import gee_jax as gee
from gee_jax.search._cases import as_given, varied
from gee_jax.search._trials import run_method

GOALS, CASES = (1e-4, 1e-6, 1e-8), 8
METHODS = gee.get_method(gee.DEFAULT_METHOD), gee.get_method("gee6")


def _double_pendulum(t: Any, y: Any) -> Any:
    sin, cos = jnp.sin(y[0] - y[1]), jnp.cos(y[0] - y[1])
    upper, lower = -(y[3] ** 2) * sin - 2 * jnp.sin(y[0]), y[2] ** 2 * sin - jnp.sin(y[1])
    pulls = jnp.array([upper - cos * lower, 2 * lower - cos * upper]) / (2 - cos**2)
    return jnp.concatenate([y[2:], pulls])


def _toda(t: Any, y: Any) -> Any:
    push = jnp.exp(jnp.roll(y[:3], 1) - y[:3])
    return jnp.concatenate([y[3:], push - jnp.roll(push, -1)])


def _predation(t: Any, y: Any) -> Any:
    eaten = y[0] * y[1] / (0.4 + y[0])
    return [y[0] * (1 - y[0]) - eaten, eaten - 0.35 * y[1]]


def _glycolysis(t: Any, y: Any) -> Any:
    flow = (0.08 + y[0] ** 2) * y[1]
    return [flow - y[0], 0.6 - flow]


PROBLEMS = [
    problem_of("double pendulum", _double_pendulum, 20, [1, 0.5, 0, 0]),
    problem_of("Toda lattice", _toda, 20, [1, 0, -0.5, 0.5, -1, 0.5]),
    problem_of("Rosenzweig-MacArthur", _predation, 100, [0.6, 0.2]),
    problem_of("Selkov's glycolysis", _glycolysis, 60, [1, 1]),
    problem_of("repressilator", lambda t, y: 10 / (1 + jnp.roll(y, 1) ** 3) - y, 30, [1, 2, 4]),
    problem_of(
        "Morse oscillator", lambda t, y: [y[1], jnp.exp(-2 * y[0]) - jnp.exp(-y[0])], 50, [1, 0]
    ),
    problem_of(
        "Thomas's attractor", lambda t, y: jnp.sin(jnp.roll(y, -1)) - 0.2 * y, 40, [1, 0, -0.5]
    ),
    problem_of("Bessel", lambda t, y: [y[1], -y[1] / (1 + t) - y[0]], 40, [1, 0.2]),
    problem_of("Riccati", lambda t, y: 1 + jnp.sin(2 * t) - 0.3 * y**2, 20, [0.5]),
    problem_of(
        "phase oscillators", lambda t, y: np.r_[1.0:6] + jnp.sin(y.mean() - y), 15, np.r_[1:6]
    ),
]


def row(goal: float) -> list[str]:
    random, ratios, sharp = np.random.default_rng(0), [], []
    for problem in PROBLEMS:
        cases = [varied(as_given(problem, goal), CASES, 0.05, goal, random)]
        new, old = (run_method(method, cases, goal) for method in METHODS)
        ratios.append([new.y_calls / old.y_calls, new.calls / old.calls])
        sharp.append([new.sharp, old.sharp])
    cells = [f"**{np.exp(np.log(x).mean()):.2f}** ({x.max():.2f})" for x in np.transpose(ratios)]
    return [f"{goal:.0e}", *cells, "{:.0%} / {:.0%}".format(*np.mean(sharp, axis=0))]


if __name__ == "__main__":
    options = harness.options(__doc__)
    head = ["true error", "for `ys`", "for `corrected`", "estimate within 10%, default / `gee6`"]
    harness.publish("default", harness.markdown(head, list(map(row, GOALS))), options.write)
