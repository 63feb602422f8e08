"""Smooth motion of ordinary size."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import erf
from scipy.stats import poisson

from gee_jax.problems._classic import kepler_exact

from .family import Family, Random, columns, parts, rotation, stacked, tenth_power


def spiral(random: Random, n: int) -> Family:
    rate, w, size = columns(random, n, (-8, 3), (1, 60), (-2, 3))
    size = tenth_power(size)
    y0 = np.hstack([size, 0 * size])
    exact = lambda t: parts(size * np.exp((rate + 1j * w) * t))
    return Family(rotation, y0, (rate, w), exact, w * size * np.exp(np.maximum(rate, 0)))


def dense_spiral(random: Random, n: int) -> Family:
    return dataclasses.replace(spiral(random, n), dense=True)


def pulsing_rate(random: Random, n: int) -> Family:
    ratio, w, phase, y0 = columns(random, n, (0.1, 2), (5, 80), (0, 6.3), (0.2, 2))
    return Family(
        lambda t, y, p: p[0] * p[1] * y * jnp.cos(p[1] * t + p[2]),
        y0,
        (ratio, w, phase),
        lambda t: stacked(y0 * np.exp(ratio * (np.sin(w * t + phase) - np.sin(phase)))),
        10 * w,
    )


def forced_oscillator(random: Random, n: int) -> Family:
    own, drag, push, w, phase = columns(random, n, (2, 12), (0, 1), (1, 500), (20, 100), (0, 6.3))
    forced = push * np.exp(1j * phase) / (own**2 - w**2 + 2j * drag * w)
    rate = -drag + 1j * np.sqrt(own**2 - drag**2)
    x, v = 0.5 - forced.real, -(1j * w * forced).real
    free = x + 1j * (rate.real * x - v) / rate.imag

    def f(t: Any, y: Any, p: Any) -> Any:
        force = p[2] * jnp.cos(p[3] * t + p[4])
        return jnp.array([y[1], force - p[0] ** 2 * y[0] - 2 * p[1] * y[1]])

    def exact(t: np.ndarray) -> np.ndarray:
        a, b = forced * np.exp(1j * w * t), free * np.exp(rate * t)
        return stacked((a + b).real, (1j * w * a + rate * b).real)

    return Family(f, np.tile([0.5, 0], (n, 1)), (own, drag, push, w, phase), exact, 10 * push)


def near_a_pole(random: Random, n: int) -> Family:
    distance, y0 = columns(random, n, (-3.5, -0.3), (0.05, 2))
    q = ((1 - 10**distance) / y0).astype(np.float32).astype(float)
    exact = lambda t: stacked(y0 / (1 - q * y0 * t))
    return Family(lambda t, y, p: p[0] * y**2, y0, (q,), exact, 10 / 10**distance)


def orbit(random: Random, n: int) -> Family:
    e, length = columns(random, n, (0, 0.9), (1, 20))

    def f(t: Any, y: Any, p: Any) -> Any:
        return p[0] * jnp.concatenate([y[2:], -y[:2] * (y[:2] @ y[:2]) ** -1.5])

    y0 = stacked(*kepler_exact(e, np.zeros(1)))[:, 0]

    def exact(t: np.ndarray) -> np.ndarray:
        # The rounding of y0 changes the period by enough to matter at 1e-12.
        near, speed = (y0[:, i, None].astype(np.longdouble) for i in (0, 3))
        axis = 1 / (2 / near - speed**2)
        unit = kepler_exact(1 - near / axis, axis**-1.5 * length * t)
        return stacked(*(x * axis**p for x, p in zip(unit, (1, 1, -0.5, -0.5)))).astype(float)

    return Family(f, y0, (length,), exact, 30 * length / (1 - e) ** 3)


def bump(random: Random, n: int) -> Family:
    height, centre, width = columns(random, n, (-30, 30), (0.2, 0.8), (0.05, 0.3))
    area = height * width * np.sqrt(np.pi) / 2
    return Family(
        lambda t, y, p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) * (1 + 0 * y),
        np.ones((n, 1)),
        (height, centre, width),
        lambda t: stacked(1 + area * (erf((t - centre) / width) + erf(centre / width))),
    )


def dense_chirp(random: Random, n: int) -> Family:
    size, w = columns(random, n, (0.1, 100), (1, 30))
    return Family(
        lambda t, y, p: 2 * p[0] * p[1] * t * jnp.cos(p[1] * t**2) * (1 + 0 * y),
        np.zeros((n, 1)),
        (size, w),
        lambda t: stacked(size * np.sin(w * t**2)),
        size * w,
        dense=True,
    )


def chain(random: Random, n: int) -> Family:
    (k,) = columns(random, n, (1, 40))
    exact = lambda t: stacked(*(poisson.pmf(i, k * t) for i in range(10)))
    f = lambda t, y, p: p[0] * (jnp.concatenate([0 * y[:1], y[:-1]]) - y)
    return Family(f, np.tile(np.eye(10)[0], (n, 1)), (k,), exact)


def dense_beats(random: Random, n: int) -> Family:
    a, b, size = columns(random, n, (2, 30), (2, 30), (0.1, 30))
    return Family(
        lambda t, y, p: jnp.concatenate(
            [
                rotation(t, y[:2], (0, p[0])),
                p[1] * y[:1] * jnp.cos(p[1] * t) - p[0] * y[1:2] * jnp.sin(p[1] * t),
            ]
        ),
        np.hstack([size, 0 * size, 0 * size]),
        (a, b),
        lambda t: (
            size[..., None] * stacked(np.cos(a * t), np.sin(a * t), np.cos(a * t) * np.sin(b * t))
        ),
        10 * size * (a + b),
        dense=True,
    )
