"""Ordinary motion that amplifies no error, but that a guard could take for growth from a seed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.fft import fft, ifft
from scipy.special import gammainc, wrightomega

import gee_jax as gee

from .family import Family, Random, columns, rotation, stacked, tenth_power

_CELLS = 48
_PLACES = np.arange(_CELLS) / _CELLS
# The factor by which `roll(y, 1)` multiplies each Fourier mode. The transform spreads the rounding
# of the largest cell over the smallest, so it needs more digits than the solve has.
_SHIFT = np.exp(-2j * np.arccos(np.longdouble(-1)) * np.arange(_CELLS) / _CELLS)


def _on_a_ring(y0: np.ndarray, rates: np.ndarray) -> Any:
    """The solution of a linear problem on a ring of cells, given the rate of each Fourier mode."""
    modes = fft(y0.astype(np.longdouble))[:, None]
    return lambda t: ifft(modes * np.exp(rates[:, None] * t[:, None])).real.astype(float)


def _pulses(random: Random, n: int) -> np.ndarray:
    size, width = columns(random, n, (-2, 2), (0.03, 0.1))
    pulses = 10**size * np.exp(-(((_PLACES - 0.5) / width) ** 2))
    return pulses.astype(np.float32).astype(float)


def damped_spring(random: Random, n: int) -> Family:
    """Position and velocity, which decay by up to 40 powers of ten."""
    drag, w, size = columns(random, n, (1, 100), (5, 150), (-2, 2))
    size, rate = tenth_power(size), -drag + 1j * w

    def exact(t: np.ndarray) -> np.ndarray:
        z = size * (1 - 1j * drag / w) * np.exp(rate * t)
        return stacked(z.real, (rate * z).real)

    f = lambda t, y, p: jnp.array([y[1], -2 * p[0] * y[1] - (p[0] ** 2 + p[1] ** 2) * y[0]])
    return Family(f, np.hstack([size, 0 * size]), (drag, w), exact, 10 * size * abs(rate) ** 2)


def travelling_pulse(random: Random, n: int) -> Family:
    """Advection by upwind differences."""
    (speed,), y0 = columns(random, n, (5, 60)), _pulses(random, n)
    f = lambda t, y, p: p[0] * (jnp.roll(y, 1) - y)
    return Family(f, y0, (speed,), _on_a_ring(y0, speed * (_SHIFT - 1)), 100 * y0.max(axis=1))


def wave_packet(random: Random, n: int) -> Family:
    """Advection by central differences, which damp nothing."""
    (speed,) = columns(random, n, (3, 30))
    y0 = _pulses(random, n) * np.resize([1, 0, -1, 0], _CELLS)
    f = lambda t, y, p: p[0] * (jnp.roll(y, 1) - jnp.roll(y, -1))
    exact = _on_a_ring(y0, speed * (_SHIFT - 1 / _SHIFT))
    return Family(f, y0, (speed,), exact, 100 * abs(y0).max(axis=1))


def spreading_front(random: Random, n: int) -> Family:
    """Heat that spreads from a step into cells that are exactly zero."""
    rate, size = columns(random, n, (1, 40), (-2, 2))
    y0 = tenth_power(size) * (_PLACES < 0.2)
    f = lambda t, y, p: p[0] * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))
    exact = _on_a_ring(y0, rate * (_SHIFT - 2 + 1 / _SHIFT))
    return Family(f, y0, (rate,), exact, 100 * y0.max(axis=1))


def filling_chain(random: Random, n: int) -> Family:
    """Twenty empty compartments, of which the first has a constant inflow."""
    k, level = columns(random, n, (3, 100), (-2, 2))
    level = tenth_power(level)
    f = lambda t, y, p: p[0] * (jnp.concatenate([p[1][None], y[:-1]]) - y)
    exact = lambda t: stacked(*(level * gammainc(i + 1, k * t) for i in range(20)))
    return Family(f, np.zeros((n, 20)), (k, level), exact, 100 * level)


def washout(random: Random, n: int) -> Family:
    """A drug that decays to nothing, with an effect that is undefined for a negative amount."""
    k, dose = columns(random, n, (1, 300), (0.1, 10))
    exact = lambda t: stacked(dose * np.exp(-k * t), -(dose**1.5) * np.expm1(-1.5 * k * t) / 1.5)
    f = lambda t, y, p: p[0] * jnp.array([-y[0], y[0] ** 1.5])
    return Family(f, np.hstack([dose, 0 * dose]), (k,), exact, 100 * dose**1.5)


def depletion(random: Random, n: int) -> Family:
    """A saturated enzyme that uses up its substrate. f has a pole just below zero."""
    speed, digits = columns(random, n, (0.5, 6), (1, 6))
    k = tenth_power(-digits)
    exact = lambda t: stacked(k * wrightomega((1 - speed * t) / k - np.log(k)))
    f = lambda t, y, p: -p[0] * y / (p[1] + y)
    return Family(f, np.ones((n, 1)), (speed, k), exact, method="auto")


def dying_stiff_spiral(random: Random, n: int) -> Family:
    """A fast oscillation that dies out beside a slow decay, under the stiff method."""
    digits, ratio = columns(random, n, (2, 5), (0.3, 4))
    drag = tenth_power(digits)

    def exact(t: np.ndarray) -> np.ndarray:
        z = np.exp(drag * (1j * ratio - 1) * t)
        return stacked(z.real, z.imag, np.exp(-t))

    f = lambda t, y, p: jnp.append(p[0] * rotation(t, y, (-1, p[1])), -y[2])
    return Family(f, np.tile([1.0, 0, 1], (n, 1)), (drag, ratio), exact, method="stiff")


def symmetric_pair(random: Random, n: int) -> Family:
    """Two equal oscillators with a spring between them, whose stretch is exactly zero."""
    w, spring, size = columns(random, n, (2, 60), (0, 40), (-2, 2))
    size = tenth_power(size)

    def f(t: Any, y: Any, p: Any) -> Any:
        pull = p[1] * (y[2] - y[0])
        return jnp.array([p[0] * y[1], pull - p[0] * y[0], p[0] * y[3], -pull - p[0] * y[2]])

    exact = lambda t: stacked(*[size * np.cos(w * t), -size * np.sin(w * t)] * 2)
    return Family(f, np.hstack([size, 0 * size] * 2), (w, spring), exact, 10 * w * size)


def coupled_oscillators(random: Random, n: int) -> Family:
    """A plucked ring of masses and springs, whose velocities dwarf their positions."""
    own, coupling = columns(random, n, (1, 20), (3, 30))
    start, w = _pulses(random, n), np.sqrt(own**2 + coupling**2 * abs(_SHIFT - 1) ** 2)
    modes = fft(start.astype(np.longdouble))[:, None]

    def f(t: Any, y: Any, p: Any) -> Any:
        x, v = jnp.split(y, 2)
        pull = p[1] ** 2 * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1))
        return jnp.concatenate([v, pull - p[0] ** 2 * x])

    def exact(t: np.ndarray) -> np.ndarray:
        turn = np.exp(1j * w[:, None] * t[:, None])
        both = [ifft(modes * x).real for x in (turn.real, -w[:, None] * turn.imag)]
        return np.concatenate(both, axis=-1).astype(float)

    amplification = 10 * start.max(axis=1) * w.max(axis=1).astype(float) ** 2
    return Family(f, np.hstack([start, 0 * start]), (own, coupling), exact, amplification)


def reset_clock(random: Random, n: int) -> Family:
    """A clock that is put back to exactly zero whenever it is full, beside a decay."""
    ticks, size = columns(random, n, (1, 12), (-2, 2))
    full = tenth_power(size)
    return Family(
        lambda t, y, p: jnp.array([p[0] * p[1], -y[1]]),
        np.tile([0.0, 1], (n, 1)),
        (ticks, full),
        lambda t: stacked(full * (ticks * t % 1), np.exp(-t)),
        100 * (1 + full),
        event=gee.Event(lambda t, y, p: y[0] - p[1], reset=lambda t, y, p: y.at[0].set(0)),
        crossings=np.arange(1, 14) / ticks,
    )
