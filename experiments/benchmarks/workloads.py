"""The work that speed.py times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems import get_problem


@dataclasses.dataclass(frozen=True)
class Workload:
    """`over` is "args" or "y0" for a batch, or None for one solve. `goals` are true errors.

    `symbolic(heyoka, y, parameter)` is f in heyoka's expressions. `on_xla` marks work that is
    beyond the kernel, and gets a device for each core.
    """

    name: str
    f: Callable[..., Any]
    t1: float
    y0: Any
    args: Any
    over: str | None
    goals: tuple[float, ...] = (1e-6,)
    save_at: Any = None
    gradient: bool = False
    symbolic: Any = None
    on_xla: bool = False


def with_parameter(name: str, parameter: str) -> Callable[..., Any]:
    """A built-in problem's f, with one of its parameters as args."""
    problem = get_problem(name)
    return lambda t, y, value: problem.f(t, y, problem.args | {parameter: value})


def _lotka_volterra(t: Any, y: Any, p: Any) -> Any:
    return get_problem("lotka_volterra").f(t, y, dict(zip("abcd", p)))


def _pendulum(t: Any, y: Any, push: Any) -> Any:
    return jnp.array([y[1], push * jnp.cos(0.7 * t) - 0.1 * y[1] - jnp.sin(y[0])])


def _rossler(t: Any, y: Any, c: Any) -> Any:
    return jnp.array(_SYMBOLIC["rossler"](None, y, c))


def _kepler_terms(hy: Any, y: Any, _: Any) -> Any:
    pull = -((y[0] * y[0] + y[1] * y[1]) ** -1.5)
    return [y[2], y[3], pull * y[0], pull * y[1]]


_SYMBOLIC = {
    "lorenz": lambda hy, y, p: [
        10 * (y[1] - y[0]),
        y[0] * (p - y[2]) - y[1],
        y[0] * y[1] - 8 / 3 * y[2],
    ],
    "rossler": lambda hy, y, p: [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - p)],
    "van_der_pol": lambda hy, y, p: [y[1], p * (1 - y[0] * y[0]) * y[1] - y[0]],
    "kepler": _kepler_terms,
    "pendulum": lambda hy, y, p: [y[1], p * hy.cos(0.7 * hy.time) - 0.1 * y[1] - hy.sin(y[0])],
    "lorenz96": lambda hy, y, p: [
        (a - b) * c - d + p for a, b, c, d in zip(*(np.roll(y, n) for n in (-1, 2, 1, 0)))
    ],
}


def mlp(t: Any, y: Any, layers: Any) -> Any:
    for weights, bias in layers[:-1]:
        y = jnp.tanh(weights @ y + bias)
    return layers[-1][0] @ y + layers[-1][1]


def workloads() -> list[Workload]:
    """All of them, from one seed."""
    random = np.random.default_rng(0)
    lorenz, start = with_parameter("lorenz", "rho"), np.array([1.0, 0, 0])
    rho = np.random.default_rng(1).permutation(np.linspace(0, 21, 16_384))
    mu = random.permutation(np.geomspace(0.1, 30, 4096))
    e = random.uniform(0, 0.95, 4096)
    orbits = np.stack([1 - e, 0 * e, 0 * e, np.sqrt((1 + e) / (1 - e))], axis=1)
    rates = np.array([1.5, 1, 3, 1]) * random.uniform(0.7, 1.3, (1024, 4))
    layers = [
        (random.normal(size=(m, n)) * 1.5 / n**0.5, random.normal(size=m) * 0.1)
        for n, m in ((4, 64), (64, 64), (64, 4))
    ]
    van_der_pol, ring = with_parameter("van_der_pol", "mu"), with_parameter("lorenz96", "forcing")
    pushes, forcings = np.random.default_rng(2).uniform(0, 1, (2, 4096)) * [[0.3], [8]]

    def sweep(name: str, key: str, *fields: Any) -> Workload:
        return Workload(name, *fields, symbolic=_SYMBOLIC[key])

    def on_ring(size: int, count: int) -> tuple[Any, ...]:
        return ring, 2, 8 + np.eye(size)[0], forcings[:count], "args"

    cs = np.random.default_rng(3).uniform(2, 6, 8192)
    times = np.linspace(0, 1, 50)
    return [
        sweep("Lorenz, 16,384", "lorenz", lorenz, 1, start, rho, "args", (1e-6, 1e-10)),
        Workload("Lorenz, 16,384 × 50 times", lorenz, 1, start, rho, "args", save_at=times),
        sweep("Rössler, 8,192", "rossler", _rossler, 30, np.ones(3), cs, "args", (1e-6, 1e-10)),
        sweep("Van der Pol, 4,096", "van_der_pol", van_der_pol, 20, np.array([2.0, 0]), mu, "args"),
        sweep("Kepler, 4,096", "kepler", get_problem("kepler").f, 20, orbits, None, "y0"),
        sweep("forced pendulum, 4,096", "pendulum", _pendulum, 20, np.eye(2)[0], pushes, "args"),
        sweep("12 components, 2,048", "lorenz96", *on_ring(12, 2048)),
        Workload("40 components, 2,048", *on_ring(40, 2048)),
        Workload("gradient, 12 components, 1,024", *on_ring(12, 1024), gradient=True),
        Workload("gradient, 40 components, 512", *on_ring(40, 512), gradient=True),
        Workload(
            "gradient, 1,024 × 50 times",
            _lotka_volterra,
            10,
            np.ones(2),
            rates,
            "args",
            save_at=np.linspace(0, 10, 50),
            gradient=True,
        ),
        Workload(
            "neural ODE gradient, 256",
            mlp,
            3,
            random.normal(size=(256, 4)),
            layers,
            "y0",
            (1e-5,),
            gradient=True,
            on_xla=True,
        ),
        Workload("one small solve", lorenz, 10, start, 20.0, None),
        Workload("100,000 components", ring, 0.5, 8 + random.normal(size=100_000), 8.0, None),
    ]
