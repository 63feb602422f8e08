"""Gradients at any distance from an equilibrium."""

import jax.numpy as jnp
import numpy as np

from .family import Family, Random, columns, distances, stacked


def relaxation_gradient(random: Random, n: int) -> Family:
    k, supply = columns(random, n, (0.5, 100), (0.1, 10))
    y0 = supply / k + distances(random, n)
    away, left = y0 - supply / k, np.exp(-k)
    return Family(
        lambda t, y, p: p[1] - p[0] * y,
        y0,
        (k, supply),
        lambda t: stacked(supply / k + away * np.exp(-k * t)),
        gradient=(-supply / k**2 * (1 - left) - away * left, (1 - left) / k),
    )


def resting_oscillator_gradient(random: Random, n: int) -> Family:
    w, centre = columns(random, n, (2, 60), (-2, 2))
    away = (centre + distances(random, n)) - centre
    return Family(
        lambda t, y, p: jnp.array([y[1], p[0] ** 2 * (p[1] - y[0])]),
        np.hstack([centre + away, 0 * away]),
        (w, centre),
        lambda t: stacked(centre + away * np.cos(w * t), -away * w * np.sin(w * t)),
        10 * w**2,
        gradient=(-away * np.sin(w), 1 - np.cos(w)),
    )


def capacity_gradient(random: Random, n: int) -> Family:
    k, capacity = columns(random, n, (1, 80), (0.5, 20))
    y0 = capacity + distances(random, n)
    left = (capacity - y0) / y0 * np.exp(-k)
    return Family(
        lambda t, y, p: p[0] * y * (1 - y / p[1]),
        y0,
        (k, capacity),
        lambda t: stacked(capacity / (1 + (capacity - y0) / y0 * np.exp(-k * t))),
        10 * k * capacity,
        gradient=(capacity * left / (1 + left) ** 2, (1 - np.exp(-k)) / (1 + left) ** 2),
    )
