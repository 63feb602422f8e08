"""Runs whose estimated error has become as large as the solution."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, Case, largest
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import LARGE_ERROR_SHARE, Point, Progress
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# At a sharp front, a small error in time makes ε as large as y, for under this share of the run.
_BRIEF = 0.01


def had_large_error(problem: Problem[Tolerance], progress: Progress) -> Array:
    """Whether ε has at any time been as large as y's peak, and larger than `atol`."""
    excess = progress.peak_error - LARGE_ERROR_SHARE * progress.peak
    return excess > largest(problem.control.atol, excess.dtype)


def _has_large_error(system: SteppedSystem, progress: Progress) -> Array:
    return system.norm(progress.point.state.errors) > LARGE_ERROR_SHARE * progress.peak


@dataclasses.dataclass(frozen=True)
class LargeError(Monitor):
    """Reports `LARGE_ERROR` for adaptive steps.

    The ε of an implicit method is right again after it has been as large as y, so a brief spell is
    forgiven. For such a method, the state is the total time for which ε has been that large.
    """

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> Array | None:
        return jnp.zeros((), system.dtype) if system.method.implicit else None

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array | None,
        step: Step,
        outcome: Outcome,
    ) -> tuple[Array | None, list[Case]]:
        if state is None:
            return None, []
        return state + jnp.where(_has_large_error(system, step.start), step.interval.size, 0), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: Array | None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        end = run.progress
        large = had_large_error(problem, end) & (run.finished | run.has_code(Code.MAX_STEPS))
        if state is not None:
            large &= _has_large_error(system, end) | (state > _BRIEF * end.point.time)
        return diagnosis.with_status((large, Code.LARGE_ERROR))


@dataclasses.dataclass(frozen=True)
class LargeErrorAtFixedSteps(Monitor):
    """Reports `LARGE_ERROR` for steps that have no tolerance."""

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        large = run.progress.peak_error > LARGE_ERROR_SHARE * run.progress.peak
        return diagnosis.with_status((run.finished & large, Code.LARGE_ERROR))
