"""Events that are easy to miss or misplace."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .family import Family, Random, columns, parts, rotation, stacked, tenth_power


def peak_event(random: Random, n: int) -> Family:
    """sin(wt) passes a level, or misses it, by as little as 1e-9."""
    w, digits, side = columns(random, n, (2, 30), (0.3, 9), (-1, 2))
    level = 1 - np.sign(side) * 10**-digits
    return Family(
        lambda t, y, p: rotation(t, y, (0, p[0])),
        np.tile([1.0, 0], (n, 1)),
        (w, level),
        lambda t: parts(np.exp(1j * w * t)),
        w * 10**digits,
        event=lambda t, y, p: y[1] - p[1],
        event_time=np.where(level < 1, np.arcsin(np.minimum(level, 1)) / w, np.inf),
    )


def low_level_event(random: Random, n: int) -> Family:
    k, digits = columns(random, n, (5, 60), (1, 15))
    level = tenth_power(-digits)
    return Family(
        lambda t, y, p: -p[0] * y,
        np.ones((n, 1)),
        (k, level),
        lambda t: stacked(np.exp(-k * t)),
        event=lambda t, y, p: y[0] - p[1],
        event_time=-np.log(level) / k,
    )


def close_roots(random: Random, n: int) -> Family:
    """A cubic, which the steps follow exactly, with its first two roots close together."""
    a, digits, c = columns(random, n, (0.1, 0.6), (0.7, 4), (0.85, 1.5))
    b = a + 10**-digits

    def f(t: Any, y: Any, p: Any) -> Any:
        u, v, w = (t - root for root in p)
        return (u * v + v * w + w * u) * (1 + 0 * y)

    exact = lambda t: stacked((t - a) * (t - b) * (t - c))
    return Family(f, -a * b * c, (a, b, c), exact, 100**digits, lambda t, y, p: y[0], a)


def fast_event(random: Random, n: int) -> Family:
    """The event function oscillates far faster than y."""
    w, level = columns(random, n, (10, 1000), (0.5, 0.999))
    return Family(
        lambda t, y, p: -y,
        np.ones((n, 1)),
        (w, level),
        lambda t: stacked(np.exp(-t + 0 * w)),
        event=lambda t, y, p: -jnp.cos(p[0] * t) - p[1],
        event_time=np.arccos(-level) / w,
    )


def thrown_to_a_ceiling(random: Random, n: int) -> Family:
    """Against drag, to a ceiling that it passes at a chosen time, some way before its peak."""
    drag, speed, digits = columns(random, n, (0.5, 3), (1, 8), (0.1, 4))

    def exact(t: np.ndarray) -> np.ndarray:
        fall, left = 10 / drag, np.exp(-drag * t)
        return stacked((speed + fall) * (1 - left) / drag - fall * t, (speed + fall) * left - fall)

    at = np.log1p(speed * drag / 10) / drag * (1 - 10**-digits)
    # The ceiling is rounded, which moves the event. Newton's step in more digits finds how far.
    drag, speed, ceiling = (
        drag.astype(np.longdouble),
        speed.astype(np.longdouble),
        exact(at)[..., 0],
    )
    at = at + (ceiling - exact(at)[..., 0]) / exact(at)[..., 1]
    return Family(
        lambda t, y, p: jnp.array([y[1], -10 - p[0] * y[1]]),
        np.hstack([0 * speed, speed]),
        (drag, ceiling),
        exact,
        1000 * 10**digits,
        event=lambda t, y, p: y[0] - p[1],
        event_time=at,
    )
