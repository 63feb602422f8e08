"""Stiff problems, and what an implicit step might damp away."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .family import Family, Random, columns, distances, parts, rotation, stacked, tenth_power


def stiff_relaxation(random: Random, n: int) -> Family:
    """Prothero and Robinson's problem, which lowers a method's order, from off its curve."""
    digits, w = columns(random, n, (1, 9), (1, 30))
    k, start = tenth_power(digits), distances(random, n).astype(np.float32).astype(float)
    return Family(
        lambda t, y, p: -p[0] * (y - jnp.sin(p[1] * t)) + p[1] * jnp.cos(p[1] * t),
        start,
        (k, w),
        lambda t: stacked(np.sin(w * t) + start * np.exp(-k * t)),
        10 * w,
        method="stiff",
    )


def dense_stiff_relaxation(random: Random, n: int) -> Family:
    return dataclasses.replace(stiff_relaxation(random, n), dense=True, amplification=3000)


def slaved_square(random: Random, n: int) -> Family:
    """Kaps's problem: the first component is held to the square of the second."""
    digits, a = columns(random, n, (1, 9), (0.5, 12))
    return Family(
        lambda t, y, p: jnp.array(
            [p[0] * (y[1] ** 2 - y[0]) - 2 * p[1] * y[0], p[1] * (y[0] - y[1] * (1 + y[1]))]
        ),
        np.ones((n, 2)),
        (tenth_power(digits), a),
        lambda t: stacked(np.exp(-2 * a * t), np.exp(-a * t)),
        method="stiff",
    )


def ignition(random: Random, n: int) -> Family:
    """Two equal seeds grow fast, and then sit at a stiff equilibrium."""
    digits, seed_digits = columns(random, n, (1, 7), (1, 25))
    k, seed = tenth_power(digits), tenth_power(-seed_digits)
    return Family(
        lambda t, y, p: p[0] * y * (1 - y),
        np.hstack([seed, seed]),
        (k,),
        lambda t: stacked(*[1 / (1 + (1 / seed - 1) * np.exp(-k * t))] * 2),
        1000,
        method="stiff",
    )


def tipping(random: Random, n: int) -> Family:
    """y falls off an unstable equilibrium at 1, and comes to rest at 2."""
    digits, gap_digits = columns(random, n, (1, 7), (1, 7))
    k, start = tenth_power(digits), (1 + 10**-gap_digits).astype(np.float32).astype(float)
    return Family(
        lambda t, y, p: p[0] * (y - 1) * (2 - y),
        start,
        (k,),
        lambda t: stacked(1 + 1 / (1 + (1 / (start - 1) - 1) * np.exp(-k * t))),
        100 / (start - 1),
        method="stiff",
    )


def ripple(random: Random, n: int) -> Family:
    """A fast oscillation that never decays, often smaller than the tolerance."""
    digits, size_digits = columns(random, n, (1, 3), (1, 12))
    w, size = tenth_power(digits), tenth_power(-size_digits)
    return Family(
        lambda t, y, p: jnp.append(rotation(t, y, (0, p[0])), y[0] - y[2]),
        np.hstack([size, 0 * size, 1 + 0 * size]),
        (w,),
        lambda t: stacked(
            size * np.cos(w * t),
            size * np.sin(w * t),
            np.exp(-t) + (size * (np.exp(1j * w * t) - np.exp(-t)) / (1 + 1j * w)).real,
        ),
        method="stiff",
    )


def fast_spiral_seed(random: Random, n: int) -> Family:
    """A tiny, fast oscillation grows onto a limit cycle."""
    growth, digits, seed_digits = columns(random, n, (10, 80), (1, 3.3), (3, 14))
    w, seed = tenth_power(digits), tenth_power(-seed_digits)
    return Family(
        lambda t, y, p: rotation(t, y, (p[0] * (1 - y[0] ** 2 - y[1] ** 2), p[1])),
        np.hstack([seed, 0 * seed]),
        (growth, w),
        lambda t: parts(np.exp(1j * w * t) / np.sqrt(1 + (seed**-2 - 1) * np.exp(-2 * growth * t))),
        100 * w,
        method="stiff",
    )


def late_stiffness(random: Random, n: int) -> Family:
    """The rate of relaxation rises a billionfold, or hardly at all."""
    a, w, start = columns(random, n, (0.5, 22), (1, 30), (-1, 1))
    return Family(
        lambda t, y, p: -jnp.exp(p[0] * t) * (y - jnp.sin(p[1] * t)) + p[1] * jnp.cos(p[1] * t),
        start,
        (a, w),
        lambda t: stacked(np.sin(w * t) + start * np.exp(-np.expm1(a * t) / a)),
        10 * w,
        method="auto",
    )


def algebraic_circle(random: Random, n: int) -> Family:
    """The second component is whatever keeps y on the unit circle."""
    (w,) = columns(random, n, (0.1, 1.4))
    return Family(
        lambda t, y, p: jnp.array([p[0] * y[1], y[0] ** 2 + y[1] ** 2 - 1]),
        np.tile([0.0, 1], (n, 1)),
        (w,),
        lambda t: stacked(np.sin(w * t), np.cos(w * t)),
        1000,
        method="stiff",
        mass=np.diag([1.0, 0]),
    )


def _chain(t: Any, y: Any, p: Any) -> Any:
    return jnp.array([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])


def stiff_gradient(random: Random, n: int) -> Family:
    """A slow reaction's product, which a fast one removes."""
    slow, digits = columns(random, n, (0.2, 5), (1, 7))
    fast, left = tenth_power(digits), np.exp(-slow)
    level = left - np.exp(-fast)
    return Family(
        lambda t, y, p: _chain(t, y[::-1], p)[::-1],
        np.tile([0.0, 1], (n, 1)),
        (slow, fast),
        lambda t: t,
        gradient=(
            (fast * level / (fast - slow) - slow * left) / (fast - slow),
            slow * (np.exp(-fast) - level / (fast - slow)) / (fast - slow),
        ),
        method="stiff",
    )


def stiff_spring(random: Random, n: int) -> Family:
    """A damped, very stiff spring that is shaken slowly."""
    digits, damping, w = columns(random, n, (1, 6), (0.05, 1), (1, 20))
    k = tenth_power(digits)
    root = k * (1j - damping)

    def exact(t: np.ndarray) -> np.ndarray:
        steady = -root / (1j * w - root)
        return parts(steady * np.exp(1j * w * t) + (1 - steady) * np.exp(root * t))

    def f(t: Any, y: Any, p: Any) -> Any:
        stretch = y - jnp.array([jnp.cos(p[2] * t), jnp.sin(p[2] * t)])
        return p[0] * rotation(t, stretch, (-p[1], 1))

    return Family(f, np.tile([1.0, 0], (n, 1)), (k, damping, w), exact, 30 * w, method="auto")


def fast_exchange(random: Random, n: int) -> Family:
    """Two forms of a drug turn into each other fast, and one of them is cleared."""
    digits, ratio, clearance = columns(random, n, (1, 7), (0.1, 10), (0.5, 10))
    k = tenth_power(digits)
    total = k + k * ratio + clearance
    fast = -(total + np.sqrt(total**2 - 4 * k * clearance)) / 2
    slow = k * clearance / fast

    def exact(t: np.ndarray) -> np.ndarray:
        a, b = np.exp(slow * t) / (slow - fast), np.exp(fast * t) / (slow - fast)
        return stacked(-(k + fast) * a + (k + slow) * b, k * (a - b))

    def f(t: Any, y: Any, p: Any) -> Any:
        flow = p[0] * (y[0] - p[1] * y[1])
        return jnp.array([-flow, flow - p[2] * y[1]])

    return Family(f, np.tile([1.0, 0], (n, 1)), (k, ratio, clearance), exact, method="auto")


def stiff_threshold(random: Random, n: int) -> Family:
    """The fast component of `slaved_square` falls to a level."""
    family, (at,) = slaved_square(random, n), columns(random, n, (0.01, 1.2))
    level = np.exp(-2 * family.args[1] * at).astype(np.float32).astype(float)
    return dataclasses.replace(
        family,
        args=(*family.args, level),
        event=lambda t, y, p: y[0] - p[2],
        event_time=-np.log(level) / (2 * family.args[1]),
    )
