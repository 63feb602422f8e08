"""The explicit general linear step, which advances y together with its global error ε.

    Yᵢ = y + U[i, 1]·ε + Δt·Σⱼ A[i, j]·kⱼ      with kᵢ = f(t + cᵢ·Δt, Yᵢ), for each stage i
    y ← y + Δt·Σᵢ B[0, i]·kᵢ
    ε ← ε + Δt·Σᵢ B[1, i]·kᵢ

This is the y-ε form of E. M. Constantinescu, "Generalizing global error estimation for ordinary
differential equations by using coupled time-stepping methods", Journal of Computational and
Applied Mathematics 332 (2018), 140–158.
"""

import dataclasses
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from jax import lax

from gee_jax._analysis.oscillation import amplification
from gee_jax._arrays import Arrays, added, scaled
from gee_jax._methods.schedule import Schedule, schedule
from gee_jax._methods.tableau import Tableau
from gee_jax._series.conditions import stage_weights
from gee_jax._series.stability import stability_interval, stability_polynomial
from gee_jax._series.trees import span_of, trees_of
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.roundings import WEIGHT_ROUNDING
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.steppers.interpolation import with_linear_error
from gee_jax._solver.steppers.protocol import (
    Costs,
    Deferred,
    ErrorModel,
    MethodInfo,
    Origin,
    Start,
    Trial,
    advanced,
)
from gee_jax._solver.steppers.slopes import Slopes, weighted
from gee_jax._solver.steppers.stage_loop import slopes_in_loop

# An error coefficient below this is zero but for rounding.
_NO_ERROR = 1e-12
# Weights of this norm cost one digit of the change in y.
_LARGE_WEIGHTS = 10.0


@dataclasses.dataclass(frozen=True)
class GeneralLinear:
    """A `Tableau` as a stepper.

    Attributes:
        method: The coefficients A, U and B.
        signal: How the local error is estimated: "embedded" by the embedded weights, "increment"
            by the change in ε, or None if the steps are not adaptive.
        interpolates: Whether the interpolant is needed, and with it the stages that it reads.
        reuses: Whether a step may take over slopes from the last, which a jump would make wrong.
        decoupled: Whether the method is fully decoupled.
    """

    method: Tableau
    signal: str | None
    interpolates: bool
    reuses: bool
    decoupled: bool

    def step(
        self, system: System, problem: Problem[Any], start: Start, interval: Interval
    ) -> tuple[Trial, Deferred]:
        method, state, dt = self.method, start.state, problem.direction * interval.size
        k = {stage: slope for (stage, _), slope in zip(self._schedule.reused, start.reused)}
        slopes, stages = Slopes(system.lanes), self._schedule.stages
        if system.lanes.loops_over_stages(system.model.f):
            k = slopes_in_loop(system, problem, method, stages, state, k, interval)
        for i in stages:
            if i not in k:
                stage = _stage_value(system, state, method.U[i, 1], method.A[i], slopes, dt)
                t = system.stage_time(problem, interval, float(method.A[i].sum()))
                k[i] = system.slope(problem, t, stage)
            k[i] = slopes.add(i, k[i])
        change = self._change(system, slopes, dt)

        embedded, second = self.signal == "embedded", self._second_stage
        stage_sum = partial(self._stage_sum, state, slopes, dt)
        trial = Trial(
            local_error=slopes.sum(np.asarray(method.embedded), interval.size)
            if embedded
            else change.errors,
            state=advanced(system, state, change),
            change=change,
            slope=slopes.first,
            slope_change=[weighted(1 / method.c[second], x) for x in slopes.differences[second]],
            reused=[k[stage] for _, stage in self._schedule.reused],
            mean_error=stage_sum(method.B[1]) if embedded else None,
        )
        return trial, Deferred(
            partial(self._coefficients, system, problem, state, slopes),
            partial(stage_sum, method.embedded) if embedded else None,
        )

    def start(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        interval: Interval,
        origin: Origin | None = None,
    ) -> Start:
        reused, no_slopes = [], Slopes(system.lanes)
        for i, _ in self._schedule.reused:
            stage = _stage_value(system, state, self.method.U[i, 1], np.zeros(1), no_slopes, None)
            reused.append(system.slope(problem, system.stage_time(problem, interval, 0.0), stage))
        return Start(state, reused)

    interpolate = staticmethod(with_linear_error)

    def _change(self, system: System, slopes: Slopes, dt: Any) -> Sample:
        """Δt·B·k: the changes of y and of ε over the step."""
        (of_y, of_error), once = self.method.B, system.lanes.computed_once
        if np.linalg.norm(of_y) < _LARGE_WEIGHTS:
            return Sample(list(map(once, slopes.sum(of_y, dt))), slopes.sum(of_error, dt))
        # Two separate sums would each round so much that y + ε is no better than y. Taking ε's as
        # the companion's less y's puts the rounding of y's sum into ε, where it is seen.
        own = list(map(once, slopes.sum_of_differences(of_y)))
        companion = slopes.sum_of_differences(self.method.exact.B.sum(axis=0).astype(float))
        return Sample(
            [once(scaled(dt, rest + first)) for rest, first in zip(own, slopes.first)],
            [scaled(dt, b - a) for a, b in zip(own, companion)],
        )

    def _coefficients(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        slopes: Slopes,
        interval: Interval,
    ) -> list[Arrays]:
        """The coefficients of the interpolant, which may need further stages from y + ε."""
        interpolant, slopes = self.method.interpolant, slopes.copy()
        dt = problem.direction * interval.size
        for i, row in enumerate(interpolant.stages, self.method.stages):
            stage = _stage_value(system, state, 1, row, slopes, dt)
            t = system.stage_time(problem, interval, float(row.sum()))
            slopes.add(i, system.slope(problem, t, stage))
        return [slopes.sum(row, dt) for row in interpolant.weights]

    def _stage_sum(self, state: Sample, slopes: Slopes, dt: Any, weights: Any) -> Arrays:
        """Σ weights[i]·Yᵢ, for weights that sum to 0."""
        method = self.method
        from_error = [weighted(weights @ method.U[:, 1], error) for error in state.errors]
        return added(slopes.sum(weights @ method.A, dt), from_error)

    @cached_property
    def _schedule(self) -> Schedule:
        """The stages that a step evaluates, and those that it reuses."""
        rows = [np.asarray(self.method.embedded)] if self.signal == "embedded" else []
        if self.interpolates:
            rows += self.method.interpolant
        return schedule(self.method.exact, *rows, reuse=self.reuses)

    @cached_property
    def _second_stage(self) -> int:
        """The first stage that lies later in time than stage 0, on the same solution if any is."""
        (first, *rest), c, shares = self._schedule.stages, self.method.c, self.method.U[:, 1]
        later = (i for i in rest if abs(c[i]) > WEIGHT_ROUNDING)
        return min(later, key=lambda i: abs(shares[i] - shares[first]))

    @cached_property
    def info(self) -> MethodInfo:
        method, embedded = self.method, self.signal == "embedded"
        extra_stages, weights = method.interpolant if self.interpolates else ((), ())
        polynomial = stability_polynomial(method.A, method.U, method.B)
        return MethodInfo(
            method.name,
            method.order,
            Costs(len(self._schedule.reused), self._schedule.evals, len(extra_stages)),
            _error_model(method, embedded),
            embedded,
            companion_leads=self.decoupled and not _has_blind_spot(method),
            stability_interval=stability_interval(polynomial, -1),
            coefficient_count=len(weights),
            amplification=amplification(polynomial),
        )


def _stage_value(
    system: System, state: Sample, share: float, row: np.ndarray, slopes: Slopes, dt: Any
) -> Arrays:
    """y + share·ε + Δt·Σ row[j]·kⱼ. The small terms are summed first, so y rounds them once."""
    offsets = [[weighted(share, error) for error in state.errors]] if share else []
    offsets += slopes.sum_in_two(row, dt)
    values = [
        system.lanes.computed_once(lax.add(y, reduce(lax.add, small))) if small else y
        for y, *small in zip(state.ys, *offsets)
    ]
    return list(map(system.lanes.unfused, values))


def _error_model(method: Tableau, embedded: bool) -> ErrorModel:
    """The order of the local error estimate, and the norm of its leading B-series coefficients."""
    order = method.order + (not embedded)
    weights = method.embedded if embedded else method.B[1]
    terms = stage_weights(method.A, order)[span_of(order)] @ weights
    symmetries = [tree.symmetry for tree in trees_of(order)]
    return ErrorModel(order, float(np.linalg.norm(terms / symmetries)))


def _has_blind_spot(method: Tableau) -> bool:
    """Whether y's leading error lacks a term, so that y has a higher order on some problems."""
    leading = method.order + 1
    terms = stage_weights(method.A, leading)[span_of(leading)] @ method.B[0]
    errors = terms - [1 / tree.density for tree in trees_of(leading)]
    return bool(abs(errors).min() <= _NO_ERROR)
