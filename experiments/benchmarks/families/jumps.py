"""Resets, impulses and switches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import gee_jax as gee

from .family import Family, Random, columns, stacked

_MOST = 64
_COUNTS = np.arange(1, _MOST + 1)


def _with_gradient(draw: Callable[..., Family]) -> Callable[..., Family]:
    """By complex steps through the closed form, which the family's `closed` gives for any args."""

    def gradient(random: Random, n: int) -> Family:
        family = draw(random, n)
        slopes = [
            family.closed(np.ones((1, 1)), *(a + 1e-30j * (a is x) for a in family.args))[..., 0]
            for x in family.args
        ]
        return dataclasses.replace(family, gradient=tuple(x.imag * 1e30 for x in slopes))

    gradient.__name__ = f"{draw.__name__}_gradient"
    return gradient


def _family(f: Any, y0: Any, args: Any, closed: Any, **rest: Any) -> Family:
    exact = lambda t: closed(np.atleast_2d(t), *args)
    return Family(f, y0, tuple(args), exact, closed=closed, **rest)


def _phase(t: Any, period: Any) -> Any:
    return t - period * np.floor((t / period).real)


def neuron(random: Random, n: int) -> Family:
    """It charges up to 1, fires, and starts again from 0."""
    rate, drive = columns(random, n, (2, 25), (1.05, 3))
    period = lambda rate, drive: np.log(drive / (drive - 1)) / rate
    return _family(
        lambda t, y, p: p[0] * (p[1] - y),
        np.zeros((n, 1)),
        (rate, drive),
        lambda t, rate, drive: stacked(drive * -np.expm1(-rate * _phase(t, period(rate, drive)))),
        amplification=100 * rate * drive / (drive - 1),
        event=gee.Event(lambda t, y, p: y[0] - 1, 1, reset=lambda t, y, p: 0 * y),
        crossings=period(rate, drive) * _COUNTS,
    )


def _flights(drag: Any, bounce: Any, speed: Any) -> tuple[Any, Any]:
    """The start and the speed of each flight, under a gravity of 10."""
    starts, speeds, fall = [0 * speed], [speed], 10 / drag
    for _ in range(_MOST):
        time = speeds[-1] / 5
        for _ in range(12):
            gone = -np.expm1(-drag * time)
            velocity = speeds[-1] - (speeds[-1] + fall) * gone
            time = time - ((speeds[-1] + fall) * gone / drag - fall * time) / velocity
        starts.append(starts[-1] + time)
        speeds.append(-bounce * velocity)
    return np.hstack(starts), np.hstack(speeds)


def bouncing_ball(random: Random, n: int) -> Family:
    """Against drag, from the floor. It is still bouncing at the end."""
    args = columns(random, n, (0.2, 2), (0.88, 1), (1.5, 4))

    def closed(t: Any, drag: Any, bounce: Any, speed: Any) -> Any:
        # The speed at the start is y0's, and so no argument.
        starts, speeds = _flights(drag, bounce, speed.real + 0 * drag)
        flight = (starts.real[:, None] <= t[..., None]).sum(axis=-1) - 1
        since, speed = (
            t - np.take_along_axis(starts, flight, 1),
            np.take_along_axis(speeds, flight, 1),
        )
        gone = -np.expm1(-drag * since) * (speed + 10 / drag)
        return stacked((gone - 10 * since) / drag, speed - gone)

    return _family(
        lambda t, y, p: jnp.array([y[1], -10 - p[0] * y[1]]),
        np.hstack([0 * args[2], args[2]]),
        args,
        closed,
        amplification=3000,
        event=gee.Event(lambda t, y, p: y[0], reset=lambda t, y, p: y.at[1].multiply(-p[1])),
        crossings=_flights(*args)[0][:, 1:],
    )


def thermostat(random: Random, n: int) -> Family:
    """The heater, y[1], goes off at 1 and on again at a lower temperature."""
    rate, power, low = columns(random, n, (1, 10), (1.2, 3), (0.4, 0.8))

    def times(rate: Any, power: Any, low: Any) -> Any:
        heating, cooling = np.log((power - low) / (power - 1)) / rate, -np.log(low) / rate
        return np.log(power / (power - 1)) / rate, cooling, heating + cooling

    def closed(t: Any, rate: Any, power: Any, low: Any) -> Any:
        first, cooling, period = times(rate, power, low)
        phase = _phase(t - first, period)
        early, cools = (t - first).real < 0, (phase - cooling).real < 0
        later = np.where(
            cools, np.exp(-rate * phase), power + (low - power) * np.exp(rate * (cooling - phase))
        )
        return stacked(np.where(early, -power * np.expm1(-rate * t), later), early | ~cools)

    first, cooling, period = times(rate, power, low)
    return _family(
        lambda t, y, p: jnp.array([p[0] * (p[1] * y[1] - y[0]), 0]),
        np.tile([0.0, 1], (n, 1)),
        (rate, power, low),
        closed,
        amplification=1000 * rate,
        event=[
            gee.Event(lambda t, y, p: y[0] - 1, 1, reset=lambda t, y, p: y.at[1].set(0)),
            gee.Event(lambda t, y, p: y[0] - p[2], -1, reset=lambda t, y, p: y.at[1].set(1)),
        ],
        crossings=first + period * ((_COUNTS - 1) // 2) + cooling * (_COUNTS % 2 == 0),
    )


def oral_doses(random: Random, n: int) -> Family:
    """The plasma, and the gut that takes 12 doses at equal intervals."""
    args = columns(random, n, (30, 200), (2, 25), (0.03, 0.12), (0.1, 10))

    def closed(t: Any, uptake: Any, clearance: Any, interval: Any, dose: Any) -> Any:
        since = t[..., None] - interval[..., None] * np.arange(12)
        gut, left = (
            np.where(since.real >= 0, np.exp(-k[..., None] * since), 0).sum(-1)
            for k in (uptake, clearance)
        )
        return stacked(dose * uptake / (uptake - clearance) * (left - gut), dose * gut)

    return _family(
        lambda t, y, p: jnp.array([p[0] * y[1] - p[1] * y[0], -p[0] * y[1]]),
        np.zeros((n, 2)),
        args,
        closed,
        amplification=10 * args[0] * args[3],
        impulses=lambda p: gee.Impulses(
            p[2][:, None] * jnp.arange(12, dtype=p[2].dtype), lambda t, y, p, i: y.at[1].add(p[3])
        ),
    )


def infusions(random: Random, n: int) -> Family:
    """Each period starts with one, which may last a hundred-thousandth of it. f alone says so."""
    clearance, period, digits = columns(random, n, (1, 30), (0.05, 0.4), (0.1, 5))
    length = (period * 10**-digits).astype(np.float32).astype(float)

    def closed(t: Any, clearance: Any, period: Any, length: Any) -> Any:
        k, since = clearance[..., None], t[..., None] - period[..., None] * np.arange(21)
        run = np.where((since - length[..., None]).real < 0, since, length[..., None])
        each = np.where(since.real > 0, np.exp(-k * since) * np.expm1(k * run), 0)
        return stacked(each.sum(axis=-1) / (clearance * length))

    return _family(
        lambda t, y, p: jnp.where(t % p[1] < p[2], 1 / p[2], 0) - p[0] * y,
        np.zeros((n, 1)),
        (clearance, period, length),
        closed,
        amplification=100 / length,
    )


neuron_gradient, bouncing_ball_gradient, thermostat_gradient, oral_doses_gradient = map(
    _with_gradient, (neuron, bouncing_ball, thermostat, oral_doses)
)
infusions_gradient = _with_gradient(infusions)
