"""The one general linear step, in y-ε form, and its interpolant."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.plan import Array, Arrays, Piece, Sample
from gee_jax._engine.system import Frame, System

# Sums of weights that are zero in exact arithmetic come out below this.
_ROUNDING = 1e-14


class Stride(NamedTuple):
    """A step from `start` to `end`, of length `size`. f sees no t outside `window`."""

    start: Array
    end: Array
    size: Array
    window: tuple[Array, Array] | None = None


class Slopes:
    """The stages' values of f, kept as differences from the first.

    Rounded weights then multiply only small numbers, and the increment of ε is free of
    cancellation. This matters in float32.
    """

    def __init__(self) -> None:
        self.first: Arrays = []
        self.values: dict[int, Arrays] = {}
        self._differences: dict[int, Arrays] = {}

    def add(self, system: System, stage: int, k: Arrays) -> None:
        """Keep one stage's slope."""
        fence = system.tuning.fence
        if stage in (end for _, end in system.plan.schedule.reused) or not self.first:
            self.values[stage] = k = list(map(fence, k))
        if self.first:
            self._differences[stage] = [fence(a - b) for a, b in zip(k, self.first)]
        else:
            self.first = k

    def copy(self) -> "Slopes":
        """The same slopes, to which more can be added."""
        twin = Slopes()
        twin.first, twin._differences = self.first, dict(self._differences)
        return twin

    def combine(self, weights: np.ndarray, dt: Array) -> Arrays:
        """dt·Σ weights[i]·kᵢ. Zero weights cost nothing."""
        terms = [(weights[i], k) for i, k in self._differences.items() if weights[i]]
        if abs(weights.sum()) > _ROUNDING * np.abs(weights).sum():
            terms.append((weights.sum(), self.first))
        if not terms:
            return list(map(jnp.zeros_like, self.first))
        return [
            lanes.times(dt, reduce(operator.add, (_scaled(w, k[part]) for w, k in terms)))
            for part in range(len(self.first))
        ]


class Trial(NamedTuple):
    """A step's result. `change` is the increment of ε before rounding is folded in."""

    state: Sample
    change: Arrays
    reused: list[Arrays]
    slopes: Slopes


def _scaled(weight: float, x: Array) -> Array:
    return x if weight == 1 else lax.mul(np.asarray(weight, x.dtype), x)


def stage_time(system: System, frame: Frame, stride: Stride, c: float) -> Array:
    """The true time at the fraction `c` of a step."""
    if not system.plan.f.reads_time:
        return frame.setting.t0
    t = frame.true_time(stride.start + c * stride.size)
    if not -_ROUNDING <= c <= 1 + _ROUNDING:
        return t
    t = frame.within_span(t)
    return t if stride.window is None else lanes.with_derivative_of(jnp.clip(t, *stride.window), t)


class _Stages:
    """Evaluates stages from one state."""

    def __init__(self, system: System, frame: Frame, state: Sample, stride: Stride) -> None:
        self.system, self.frame, self.state, self.stride = system, frame, state, stride
        self.dt = frame.setting.direction * stride.size

    def slope(self, share: float, row: np.ndarray, slopes: Slopes) -> Arrays:
        # The small terms are summed first, so that y rounds them once.
        offsets = [[_scaled(share, e) for e in self.state.errors]] if share else []
        if row.any():
            offsets.append(slopes.combine(row, self.dt))
        fence = self.system.tuning.fence
        y = [
            fence(y + reduce(operator.add, small)) if small else y
            for y, *small in zip(self.state.ys, *offsets)
        ]
        if self.system.tuning.cpu and not self.system.tuning.split:
            # Fused into f, an entry would be summed again for each neighbour that reads it.
            y = lax.optimization_barrier(y)
        t = stage_time(self.system, self.frame, self.stride, float(row.sum()))
        return self.system.slope(self.frame, t, y)


def starting_slopes(
    system: System, frame: Frame, state: Sample, stride: Stride, shares: Sequence[float]
) -> list[Arrays]:
    """f at y + share·ε, at the start of a step."""
    stages = _Stages(system, frame, state, stride)
    return [stages.slope(share, np.zeros(1), Slopes()) for share in shares]


def take_step(
    system: System, frame: Frame, state: Sample, reused: list[Arrays], stride: Stride
) -> Trial:
    """Advance y and ε over one stride."""
    method, schedule, fence = system.plan.method, system.plan.schedule, system.tuning.fence
    stages, slopes = _Stages(system, frame, state, stride), Slopes()
    known = {start: k for (start, _), k in zip(schedule.reused, reused)}
    for i in schedule.stages:
        slopes.add(system, i, known.get(i) or stages.slope(method.U[i, 1], method.A[i], slopes))
    increment = list(map(fence, slopes.combine(method.B[0], stages.dt)))
    change = slopes.combine(method.B[1], stages.dt)
    ys = [fence(y + d) for y, d in zip(state.ys, increment)]
    # What the addition to y rounded away is error too, and is known exactly.
    errors = [
        fence(e + (de + lax.stop_gradient(d - (y1 - y))))
        for e, de, d, y1, y in zip(state.errors, change, increment, ys, state.ys)
    ]
    reused = [slopes.values[end] for _, end in schedule.reused]
    return Trial(Sample(ys, errors), change, reused, slopes)


def bubble_of(
    system: System, frame: Frame, state: Sample, stride: Stride, slopes: Slopes
) -> list[Arrays]:
    """The interpolant's coefficients for a step, after evaluating its further stages."""
    method = system.plan.method
    stages, slopes = _Stages(system, frame, state, stride), slopes.copy()
    for i, row in enumerate(method.interpolant.stages, method.stages):
        slopes.add(system, i, stages.slope(1, row, slopes))
    return [slopes.combine(row, stages.dt) for row in method.interpolant.weights]


def fraction_of(piece: Piece, elapsed: Array) -> Array:
    """How far through the piece a time lies."""
    length = piece.end - piece.start
    return jnp.where(length > 0, (elapsed - piece.start) / jnp.where(length > 0, length, 1), 1)


def interpolate(piece: Piece, theta: Array) -> Sample:
    """y and ε at the fraction `theta` of a piece. Exact at both ends."""

    def line(before: Array, after: Array) -> Array:
        near_start = lanes.along(theta < 0.5, before)
        distance = jnp.where(theta < 0.5, theta, theta - 1)
        return jnp.where(near_start, before, after) + lanes.times(distance, after - before)

    def bubble(coefficients: Sequence[Array]) -> Array:
        horner = reduce(
            lambda high, low: low + lanes.times(2 * theta - 1, high), coefficients[::-1]
        )
        return lanes.times(theta * (1 - theta), horner)

    lines = map(line, piece.before.ys, piece.after.ys)
    return Sample(
        list(map(operator.add, lines, map(bubble, zip(*piece.bubble)))),
        list(map(line, piece.before.errors, piece.after.errors)),
    )
