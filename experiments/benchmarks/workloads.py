"""The work that speed.py times."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax.problems import get_problem


@dataclasses.dataclass(frozen=True)
class Workload:
    """`over` is "args" or "y0" for a batch, or None for one solve. `goals` are true errors."""

    name: str
    f: Callable[..., Any]
    t1: float
    y0: Any
    args: Any
    over: str | None
    goals: tuple[float, ...] = (1e-6,)
    save_at: Any = None
    gradient: bool = False


def with_parameter(name: str, parameter: str) -> Callable[..., Any]:
    """A built-in problem's f, with one of its parameters as args."""
    problem = get_problem(name)
    return lambda t, y, value: problem.f(t, y, problem.args | {parameter: value})


def _lotka_volterra(t: Any, y: Any, p: Any) -> Any:
    return get_problem("lotka_volterra").f(t, y, dict(zip("abcd", p)))


def _mlp(t: Any, y: Any, layers: Any) -> Any:
    for weights, bias in layers[:-1]:
        y = jnp.tanh(weights @ y + bias)
    return layers[-1][0] @ y + layers[-1][1]


def workloads() -> list[Workload]:
    """All of them, from one seed."""
    random = np.random.default_rng(0)
    lorenz, start = with_parameter("lorenz", "rho"), np.array([1.0, 0, 0])
    rho = np.linspace(0, 21, 16_384)
    mu = random.permutation(np.geomspace(0.1, 30, 4096))
    e = random.uniform(0, 0.95, 4096)
    orbits = np.stack([1 - e, 0 * e, 0 * e, np.sqrt((1 + e) / (1 - e))], axis=1)
    rates = np.array([1.5, 1, 3, 1]) * random.uniform(0.7, 1.3, (1024, 4))
    layers = [
        (random.normal(size=(m, n)) * 1.5 / n**0.5, random.normal(size=m) * 0.1)
        for n, m in ((4, 64), (64, 64), (64, 4))
    ]
    van_der_pol, ring = with_parameter("van_der_pol", "mu"), with_parameter("lorenz96", "forcing")
    return [
        Workload("Lorenz sweep, 16,384", lorenz, 1, start, rho, "args", (1e-6, 1e-9)),
        Workload("Van der Pol, 4,096", van_der_pol, 20, np.array([2.0, 0]), mu, "args"),
        Workload("Kepler, 4,096", get_problem("kepler").f, 20, orbits, None, "y0"),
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
            _mlp,
            3,
            random.normal(size=(256, 4)),
            layers,
            "y0",
            (1e-5,),
            gradient=True,
        ),
        Workload("one small solve", lorenz, 10, start, 20.0, None),
        Workload("100,000 components", ring, 0.5, 8 + random.normal(size=100_000), 8.0, None),
    ]
