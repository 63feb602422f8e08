"""Kinks and jumps that are not listed in `stops`."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .family import Family, Random, columns, stacked


def kink(random: Random, n: int) -> Family:
    rate, at = columns(random, n, (-6, 6), (0.05, 0.95))
    exact = lambda t: stacked(np.exp(rate * (at**2 + (t - at) * abs(t - at)) / 2))
    f = lambda t, y, p: p[0] * abs(t - p[1]) * y
    return Family(f, np.ones((n, 1)), (rate, at), exact, rough=True)


def jump(random: Random, n: int) -> Family:
    first, second, at = columns(random, n, (-3, 3), (-3, 3), (0.05, 0.95))
    return Family(
        lambda t, y, p: jnp.where(t < p[2], p[0], p[1]) * y,
        np.ones((n, 1)),
        (first, second, at),
        lambda t: stacked(np.exp(first * np.minimum(t, at) + second * np.maximum(t - at, 0))),
        rough=True,
    )


def interpolated_rate(random: Random, n: int) -> Family:
    knots, values = np.linspace(0, 1, 9), columns(random, n, *[(-3, 3)] * 9)

    def exact(t: np.ndarray) -> np.ndarray:
        total = 0
        for start, a, b in zip(knots, values, values[1:]):
            within = np.clip(t - start, 0, 1 / 8)
            total = total + a * within + 4 * (b - a) * within**2
        return stacked(np.exp(total))

    f = lambda t, y, p: jnp.interp(t, knots.astype(t.dtype), jnp.stack(p)) * y
    return Family(f, np.ones((n, 1)), tuple(values), exact, rough=True)


def saturation(random: Random, n: int) -> Family:
    """A kink in the state: linear decay down to a level, and exponential below it."""
    k, level = columns(random, n, (1, 9), (0.1, 0.9))
    at = (1 - level) / (k * level)
    exact = lambda t: stacked(np.where(t < at, 1 - k * level * t, level * np.exp(-k * (t - at))))
    f = lambda t, y, p: -p[0] * jnp.minimum(y, p[1])
    return Family(f, np.ones((n, 1)), (k, level), exact, rough=True)


def rectified(random: Random, n: int) -> Family:
    """A rate that is the positive part of a sine: two kinks in each period."""
    height, w = columns(random, n, (-4, 4), (4, 30))

    def exact(t: np.ndarray) -> np.ndarray:
        periods, rest = np.divmod(w * t, 2 * np.pi)
        return stacked(np.exp(height / w * (2 * periods + 1 - np.cos(np.minimum(rest, np.pi)))))

    f = lambda t, y, p: p[0] * jnp.maximum(jnp.sin(p[1] * t), 0) * y
    return Family(f, np.ones((n, 1)), (height, w), exact, rough=True)


def rounded_kink(random: Random, n: int) -> Family:
    """`kink`, rounded off far below any step, so that f's program shows no branch."""
    f = lambda t, y, p: p[0] * (t - p[1]) * jnp.tanh(1e15 * (t - p[1])) * y
    return dataclasses.replace(kink(random, n), f=f)


def steep_switch(random: Random, n: int) -> Family:
    """`jump`, written with a tanh that is far narrower than any step."""
    f = lambda t, y, p: (p[0] + p[1] + (p[1] - p[0]) * jnp.tanh(1e15 * (t - p[2]))) / 2 * y
    return dataclasses.replace(jump(random, n), f=f)
