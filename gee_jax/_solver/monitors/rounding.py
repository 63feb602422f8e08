"""Runs that ask for more digits than the dtype of y or of t has."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Case, at_least, largest
from gee_jax._solver.controllers.fixed import Spacing
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point, Progress
from gee_jax._solver.core.tolerance import (
    Tolerance,
    allowed_over_step,
    in_tolerances,
    time_spacing,
)
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# Rounding moves t by a quarter of its spacing, on average.
_MEAN_ROUNDING = 0.25
# If t is rounded by more than this share of a fixed step, the stages' times no longer mean much.
_COARSEST_SPACING = 0.01


@dataclasses.dataclass(frozen=True)
class Rounding(Monitor):
    """Reports `TIME_RESOLUTION` and `ROUNDING_FLOOR` for adaptive steps.

    If f reads t, the state is the most that y has moved within one rounding of t, in tolerances.
    """

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> Array | None:
        return jnp.zeros((), system.dtype) if system.model.f.reads_time else None

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: Array | None,
        step: Step,
        outcome: Outcome,
    ) -> tuple[Array | None, list[Case]]:
        if state is None:
            return None, []
        before, after, dt = step.before.ys, step.trial.state.ys, step.interval.size
        unscaled = problem.control._replace(scale=jnp.ones((), system.dtype))
        allowed = allowed_over_step(system, unscaled, before, after)
        change = in_tolerances(system, list(map(lax.sub, after, before)), allowed)
        rounding = _MEAN_ROUNDING * time_spacing(problem)
        return at_least(state, jnp.where(rounding * dt > 0, change * rounding / dt, 0)), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: Array | None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        too_fine = _is_below_rounding(system, problem, run.progress)
        return diagnosis.with_status(
            (state is not None and state > 1, Code.TIME_RESOLUTION),
            ((run.finished | run.has_code(Code.MAX_STEPS)) & too_fine, Code.ROUNDING_FLOOR),
        )


def _is_below_rounding(system: SteppedSystem, problem: Problem[Tolerance], end: Progress) -> Array:
    """Whether the tolerance is finer than half the spacing of the numbers that y took."""

    def shortfall(y: Array, rtol: Array, atol: Array) -> Array:
        return (float(jnp.finfo(y.dtype).eps) / 2 - rtol) * abs(y) - atol

    rtols, atols = system.split(problem.control.rtol), system.split(problem.control.atol)
    states = (system.split(problem.y0), end.point.state.ys)
    at_ends = [x for state in states for x in map(shortfall, state, rtols, atols)]
    at_peak = shortfall(end.peak, largest(rtols, system.dtype), largest(atols, system.dtype))
    return largest([*at_ends, at_peak], system.dtype) > 0


@dataclasses.dataclass(frozen=True)
class RoundingAtFixedSteps(Monitor):
    """Reports `TIME_RESOLUTION` if f reads a t that is coarse against the steps."""

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Spacing],
        state: None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        dt = problem.span / problem.control.n.astype(system.dtype)
        dt = dt if problem.control.dt is None else jnp.minimum(dt, problem.control.dt)
        coarse = (time_spacing(problem) > _COARSEST_SPACING * dt) & (dt > 0)
        coarse &= system.model.f.reads_time
        return diagnosis.with_status((run.finished & coarse, Code.TIME_RESOLUTION))
