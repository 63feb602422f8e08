"""Growth from below `atol`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from .family import Family, Random, columns, parts, rotation, stacked, tenth_power


def logistic_seed(random: Random, n: int) -> Family:
    digits, lead = columns(random, n, (2, 30), (-6, 12))
    y0, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))
    exact = lambda t: stacked(expit(np.log(y0 / (1 - y0)) + k * t))
    return Family(lambda t, y, p: p[0] * y * (1 - y), y0, (k,), exact, k)


def regrowth(random: Random, n: int) -> Family:
    """It falls by up to 80 powers of ten, and comes back."""
    depth, turn = columns(random, n, (10, 700), (0.48, 0.52))
    exact = lambda t: stacked(np.exp(depth * t * (t - 2 * turn)))
    f = lambda t, y, p: 2 * p[0] * (t - p[1]) * y
    return Family(f, np.ones((n, 1)), (depth, turn), exact, depth)


def hopf_seed(random: Random, n: int) -> Family:
    """A spiral out to a limit cycle."""
    digits, lead, w = columns(random, n, (2, 18), (-3, 6), (0, 60))
    seed, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))

    def exact(t: np.ndarray) -> np.ndarray:
        radius = np.sqrt(expit(np.log(seed**2 / (1 - seed**2)) + 2 * k * t))
        return parts(radius * np.exp(1j * w * t))

    f = lambda t, y, p: rotation(t, y, (p[0] * (1 - y @ y), p[1]))
    return Family(f, np.hstack([seed, 0 * seed]), (k, w), exact, k + w)


def saddle_seed(random: Random, n: int) -> Family:
    """An upright pendulum, beside a decay of ordinary size."""
    digits, lead = columns(random, n, (3, 25), (-8, 2))
    seed, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))
    return Family(
        lambda t, y, p: jnp.array([y[1], p[0] ** 2 * y[0], -y[2]]),
        np.hstack([seed, 0 * seed, 1 + 0 * seed]),
        (k,),
        lambda t: stacked(seed * np.cosh(k * t), k * seed * np.sinh(k * t), np.exp(-t)),
        k,
    )


def leaving_an_equilibrium(random: Random, n: int) -> Family:
    """The seed is a small distance from 1, and not a small value."""
    digits, lead = columns(random, n, (2, 13), (-4, 8))
    y0, k = (
        1 - 2 ** -np.round(digits * np.log2(10)),
        np.round(np.maximum(digits * np.log(10) + lead, 1)),
    )
    exact = lambda t: stacked(expit(np.log(y0 / (1 - y0)) - k * t))
    return Family(lambda t, y, p: p[0] * y * (y - 1), y0, (k,), exact, 10 * 10**digits)


def slow_start(random: Random, n: int) -> Family:
    """Autocatalysis from nothing, by a tiny source."""
    digits, lead = columns(random, n, (3, 25), (-4, 8))
    source, k = tenth_power(-digits), np.round(digits * np.log(10) + lead)

    def exact(t: np.ndarray) -> np.ndarray:
        grown = source * np.expm1((k + source) * t)
        return stacked(grown / (grown + k + source))

    f = lambda t, y, p: (p[1] + p[0] * y) * (1 - y)
    return Family(f, np.zeros((n, 1)), (k, source), exact, k)


def epidemic(random: Random, n: int) -> Family:
    """Susceptible, infected and their running total, without recovery, at a rate that swings."""
    digits, lead, swing, w = columns(random, n, (3, 20), (-3, 6), (0, 0.8), (3, 25))
    seed, k = tenth_power(-digits), np.round(digits * np.log(10) + lead)

    def f(t: Any, y: Any, p: Any) -> Any:
        new = p[0] * (1 + p[1] * jnp.cos(p[2] * t)) * y[0] * y[1]
        return jnp.array([-new, new, new])

    def exact(t: np.ndarray) -> np.ndarray:
        x = np.log(seed) + (1 + seed) * k * (t + swing * np.sin(w * t) / w)
        return stacked((1 + seed) * expit(-x), (1 + seed) * expit(x), (1 + seed) * expit(x) - seed)

    return Family(f, np.hstack([1 + 0 * seed, seed, 0 * seed]), (k, swing, w), exact, 10 * k)


def rising_swings(random: Random, n: int) -> Family:
    """An oscillation from a seed, whose position and velocity differ in scale."""
    digits, lead, w = columns(random, n, (1, 14), (-4, 2), (5, 60))
    seed, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))

    def exact(t: np.ndarray) -> np.ndarray:
        z = seed * (1 + 1j * k / w) * np.exp((k + 1j * w) * t)
        return stacked(z.real, ((k + 1j * w) * z).real)

    f = lambda t, y, p: jnp.array([y[1], 2 * p[0] * y[1] - (p[0] ** 2 + p[1] ** 2) * y[0]])
    return Family(f, np.hstack([seed, 0 * seed]), (k, w), exact, 100 * w**2)


def activator_and_inhibitor(random: Random, n: int) -> Family:
    """Growth that a second species holds back, in units that differ by up to a million."""
    digits, lead, unit = columns(random, n, (3, 25), (-8, 2), (-6, 6))
    seed, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))
    unit = 2 ** np.round(unit * np.log2(10))

    def exact(t: np.ndarray) -> np.ndarray:
        up, down = seed * np.exp(k * t), seed * np.exp(-k * t)
        return stacked(1.5 * up - 0.5 * down, unit * (up - down) / 2)

    f = lambda t, y, p: p[0] * jnp.array([2 * y[0] - 3 * y[1] / p[1], p[1] * y[0] - 2 * y[1]])
    amplification = 10 * k * np.maximum(unit, 1)
    return Family(f, np.hstack([seed, 0 * seed]), (k, unit), exact, amplification)


def flutter_beside_a_wave(random: Random, n: int) -> Family:
    """Two coupled oscillators that grow from a seed, beside a third of ordinary size."""
    digits, lead, w, other, phase = columns(random, n, (2, 16), (-5, 1), (10, 150), (1, 80), (0, 6))
    seed, k = tenth_power(-digits), np.round(np.maximum(digits * np.log(10) + lead, 1))
    speed = (seed * w * np.cos(phase)).astype(np.float32).astype(float)

    def f(t: Any, y: Any, p: Any) -> Any:
        pull = p[1] ** 2 * (y[2] - y[0]) * 1.5
        own = [2 * p[0] * v - (p[0] ** 2 + p[1] ** 2) * x for x, v in (y[:2], y[2:4])]
        return jnp.array([y[1], own[0] + pull, y[3], own[1] - pull, -p[2] * y[5], p[2] * y[4]])

    def exact(t: np.ndarray) -> np.ndarray:
        rates = [k + 1j * w, k + 2j * w]
        a, b = ((seed + 1j * (k * seed - speed) / r.imag) / 2 * np.exp(r * t) for r in rates)
        da, db, turn = rates[0] * a, rates[1] * b, np.exp(1j * other * t)
        return stacked(a + b, da + db, a - b, da - db, turn, -1j * turn).real

    y0 = np.hstack([seed, speed, 0 * seed, 0 * seed, 1 + 0 * seed, 0 * seed])
    return Family(f, y0, (k, w, other), exact, 100 * w**2)
