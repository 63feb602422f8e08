"""The explicit general linear step, in y-ε form, and its interpolant."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from jax import lax

from gee_jax._methods.schedule import Schedule, schedule
from gee_jax._methods.tableau import Tableau
from gee_jax._series.conditions import stage_weights
from gee_jax._series.stability import stability_interval, stability_polynomial
from gee_jax._series.trees import span_of, trees_of
from gee_jax._solver.arrays import Array, Arrays, added, scaled, zeros_like
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.steppers.interpolation import with_straight_error
from gee_jax._solver.steppers.protocol import (
    STIRRED_CHANGE,
    Costs,
    SignalModel,
    Start,
    Trial,
    advanced,
)
from gee_jax._solver.system import System

# Sums of weights that are whole in exact arithmetic miss that by under this share of their terms.
_ROUNDING = 1e-14
# An error coefficient below this is zero but for rounding.
_NO_ERROR = 1e-12
# Weights of this norm cost a digit of a step's increment.
_LARGE_WEIGHTS = 10.0


@dataclasses.dataclass(frozen=True)
class GeneralLinear:
    """A `Tableau` as a stepper.

    Attributes:
        signal: "embedded", "increment" for the change in ε, or None where nothing steers.
        interpolates: Whether the interpolant is needed, and with it the stages that it reads.
        reuses: Whether a step may take slopes over. One from before a jump in f is no use after it.
    """

    method: Tableau
    signal: str | None
    interpolates: bool
    reuses: bool
    decoupled: bool

    implicit = False

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def order(self) -> int:
        return self.method.order

    @cached_property
    def companion_leads(self) -> bool:
        leading = self.order + 1
        terms = stage_weights(self.method.A, leading)[span_of(leading)] @ self.method.B[0]
        errors = terms - [1 / tree.density for tree in trees_of(leading)]
        return self.decoupled and bool(abs(errors).min() > _NO_ERROR)

    @cached_property
    def schedule(self) -> Schedule:
        """The stages to evaluate."""
        rows = [np.asarray(self.method.embedded)] if self.signal == "embedded" else []
        if self.interpolates:
            rows += self.method.interpolant
        return schedule(self.method.exact, *rows, reuse=self.reuses)

    @property
    def costs(self) -> Costs:
        further = len(self.method.interpolant.stages) if self.interpolates else 0
        return Costs(len(self.schedule.reused), self.schedule.evals, further)

    @cached_property
    def signal_model(self) -> SignalModel:
        """The norm of the signal's leading terms in its series of trees."""
        method, embedded = self.method, self.signal == "embedded"
        order = method.order + (not embedded)
        weights = method.embedded if embedded else method.B[1]
        terms = stage_weights(method.A, order)[span_of(order)] @ weights
        symmetries = [tree.symmetry for tree in trees_of(order)]
        return SignalModel(order, float(np.linalg.norm(terms / symmetries)))

    @property
    def signal_ignores_error(self) -> bool:
        return self.signal == "embedded"

    @cached_property
    def stability_interval(self) -> float:
        method = self.method
        return stability_interval(stability_polynomial(method.A, method.U, method.B), -1)

    @property
    def coefficient_count(self) -> int:
        return len(self.method.interpolant.weights)

    def start(
        self, system: System, problem: Problem[Any], state: Sample, interval: Interval
    ) -> Start:
        stages, shares = _Stages(system, problem, state, interval, _Slopes()), self.method.U[:, 1]
        return Start(state, [stages.slope(shares[i], np.zeros(1)) for i, _ in self.schedule.reused])

    def step(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        reused: list[Arrays],
        interval: Interval,
    ) -> Trial:
        method = self.method
        stages = _Stages(system, problem, state, interval, _Slopes())
        known = {start: k for (start, _), k in zip(self.schedule.reused, reused)}
        for i in self.schedule.stages:
            known[i] = stages.add(i, known.get(i) or stages.slope(method.U[i, 1], method.A[i]))
        increment, change = self._changes(stages)
        signal, stirring, early = change, None, self._early_stage
        if self.signal_ignores_error:
            signal = stages.slopes.combine(np.asarray(method.embedded), interval.size)
            stirring = partial(self._stirring, stages)
        return Trial(
            advanced(system, state, increment, change),
            increment,
            change,
            stages.slopes.first,
            [_weighted(1 / method.c[early], k) for k in stages.slopes.differences[early]],
            [known[end] for _, end in self.schedule.reused],
            signal,
            partial(self._coefficients, stages),
            stirring,
        )

    def _changes(self, step: "_Stages") -> tuple[Arrays, Arrays]:
        """Those of y and of ε."""
        (own, error), keep, slopes = self.method.B, step.system.lanes.keep, step.slopes
        if np.linalg.norm(own) < _LARGE_WEIGHTS:
            return list(map(keep, slopes.combine(own, step.dt))), slopes.combine(error, step.dt)
        # Summed apart, the two would each round so much that y + ε is no better. This way the
        # rounding of y's sum goes into ε, where it is seen.
        rise = list(map(keep, slopes.rise(own)))
        companion = slopes.rise(self.method.exact.B.sum(axis=0).astype(float))
        return (
            [keep(scaled(step.dt, a + k)) for a, k in zip(rise, slopes.first)],
            [scaled(step.dt, b - a) for a, b in zip(rise, companion)],
        )

    @cached_property
    def _early_stage(self) -> int:
        """The first that is ahead of the first in time, on the same solution if there is one."""
        (first, *rest), c, shares = self.schedule.stages, self.method.c, self.method.U[:, 1]
        return min(
            (i for i in rest if abs(c[i]) > _ROUNDING), key=lambda i: abs(shares[i] - shares[first])
        )

    def _stirring(self, step: "_Stages") -> Arrays:
        """The stages' states, under the weights that the signal puts on their slopes."""
        weights = self.method.embedded + STIRRED_CHANGE * self.method.B[1]
        own = [_weighted(weights @ self.method.U[:, 1], error) for error in step.state.errors]
        return added(step.slopes.combine(weights @ self.method.A, step.dt), own)

    def _coefficients(self, step: "_Stages", interval: Interval) -> list[Arrays]:
        stages = _Stages(step.system, step.problem, step.state, interval, step.slopes.copy())
        for i, row in enumerate(self.method.interpolant.stages, self.method.stages):
            stages.add(i, stages.slope(1, row))
        return [stages.slopes.combine(row, stages.dt) for row in self.method.interpolant.weights]

    interpolate = staticmethod(with_straight_error)


def _weighted(weight: float, x: Array) -> Array:
    return x if weight == 1 else lax.mul(np.asarray(weight, x.dtype), x)


@dataclasses.dataclass
class _Slopes:
    """The stages' values of f, kept as differences from the first.

    Rounded weights then multiply only small numbers, and the increment of ε is free of
    cancellation. This matters in float32.
    """

    first: Arrays = dataclasses.field(default_factory=list)
    differences: dict[int, Arrays] = dataclasses.field(default_factory=dict)

    def copy(self) -> "_Slopes":
        return _Slopes(self.first, dict(self.differences))

    def _on_differences(self, weights: np.ndarray) -> list[tuple[float, Arrays]]:
        return [(weights[i], k) for i, k in self.differences.items() if weights[i]]

    def terms(self, weights: np.ndarray) -> list[tuple[float, Arrays]]:
        """Σ weights[i]·kᵢ as weights on the first slope and the differences, but for zeros."""
        terms = self._on_differences(weights)
        # Large weights that should sum to 1 miss it by many roundings, like a clock that is off.
        total, whole = weights.sum(), np.round(weights.sum())
        total = whole if abs(total - whole) <= _ROUNDING * np.abs(weights).sum() else total
        return [(total, self.first), *terms] if total else terms

    def rise(self, weights: np.ndarray) -> Arrays:
        """Σ weights[i]·kᵢ less the first slope, for weights that sum to 1."""
        return list(_sums(self._on_differences(weights)))

    def combine(self, weights: np.ndarray, dt: Array) -> Arrays:
        """dt·Σ weights[i]·kᵢ. The one large term comes last, to be rounded once."""
        terms = self.terms(weights)
        return _summed(terms[1:] + terms[:1], dt) if terms else zeros_like(self.first)


def _summed(terms: Sequence[tuple[float, Arrays]], dt: Array) -> Arrays:
    if len(terms) == 1:
        factor = _weighted(terms[0][0], dt)
        return [scaled(factor, part) for part in terms[0][1]]
    return [scaled(dt, part) for part in _sums(terms)]


def _sums(terms: Sequence[tuple[float, Arrays]]) -> Iterator[Array]:
    weights, slopes = zip(*terms)
    return (reduce(lax.add, map(_weighted, weights, parts)) for parts in zip(*slopes))


class _Stages:
    """Evaluates stages from one state."""

    def __init__(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        interval: Interval,
        slopes: _Slopes,
    ) -> None:
        self.system, self.problem, self.state = system, problem, state
        self.interval, self.slopes = interval, slopes
        self.dt = problem.direction * interval.size

    def slope(self, share: float, row: np.ndarray) -> Arrays:
        """f at y + share·ε + Δt·row·k."""
        # The small terms are summed first, so that y rounds them once.
        offsets = [[_weighted(share, e) for e in self.state.errors]] if share else []
        # The newest slope is added on its own, so that the rest of the sum need not wait for f.
        terms = self.slopes.terms(row)
        offsets += [_summed(group, self.dt) for group in (terms[:-1], terms[-1:]) if group]
        y = [
            self.system.lanes.keep(lax.add(y, reduce(lax.add, small))) if small else y
            for y, *small in zip(self.state.ys, *offsets)
        ]
        t = self.system.stage_time(self.problem, self.interval, float(row.sum()))
        return self.system.slope(self.problem, t, list(map(self.system.lanes.apart, y)))

    def add(self, stage: int, k: Arrays) -> Arrays:
        """Keep one stage's slope, and return it."""
        keep, slopes = self.system.lanes.keep, self.slopes
        if slopes.first:
            slopes.differences[stage] = [keep(lax.sub(a, b)) for a, b in zip(k, slopes.first)]
            return k
        slopes.first = list(map(keep, k))
        return slopes.first
