"""A random family of problems with closed forms, on t in [0, 1], and tools to write one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

Random = np.random.Generator


@dataclasses.dataclass(frozen=True)
class Family:
    """n problems. `args` is a tuple of columns, and each trajectory's f gets one entry of each.

    `exact` takes a row of times, and gives y by problem, time and component.

    Attributes:
        amplification: About how far each problem magnifies a relative error in its inputs.
        event, event_time: An event function, and its first root; infinite where there is none.
        gradient: That of y(1)'s first component by the args, as columns.
        rough: Whether f has a kink or a jump that is not listed in `stops`.
        method, mass: Those of `solve`, where the default method will not do.
        crossings: For events that go on, their times; by problem, and to beyond the end.
        impulses: Makes them from the batch's args.
        closed: `exact` as a function of the args too, where that is needed.
    """

    f: Callable[..., Any]
    y0: np.ndarray
    args: tuple[np.ndarray, ...]
    exact: Callable[[np.ndarray], np.ndarray]
    amplification: Any = 100.0
    event: Any = None
    event_time: Any = None
    gradient: tuple[np.ndarray, ...] | None = None
    dense: bool = False
    rough: bool = False
    method: str | None = None
    mass: np.ndarray | None = None
    crossings: np.ndarray | None = None
    impulses: Callable[..., Any] | None = None
    closed: Any = None


def columns(random: Random, n: int, *ranges: tuple[float, float]) -> list[np.ndarray]:
    """Numbers that float32 holds exactly, so that both precisions pose the same problem."""
    return [random.uniform(*ends, (n, 1)).astype(np.float32).astype(float) for ends in ranges]


def stacked(*components: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*components), axis=-1)


def tenth_power(exponent: np.ndarray) -> np.ndarray:
    return (10**exponent).astype(np.float32).astype(float)


def rotation(t: Any, y: Any, p: Any) -> Any:
    return jnp.array([p[0] * y[0] - p[1] * y[1], p[1] * y[0] + p[0] * y[1]])


def parts(z: np.ndarray) -> np.ndarray:
    return stacked(z.real, z.imag)


def distances(random: Random, n: int) -> np.ndarray:
    """From an equilibrium: of any size, and in a quarter of the problems none."""
    digits, chance = columns(random, n, (0, 16), (0, 1))
    return np.where(chance < 0.25, 0, 10**-digits)
