"""Runs that get nowhere, because their steps go back and forth over a singularity or a jump."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array, Case, counted
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# Progress is judged once in this many attempts: a power of two, and far more than one jump takes.
_WINDOW = 2048
# Closing in on a single jump makes up to about 30 bad misses.
_MANY_MISSES = 64
# A run is too slow if, at its pace, it would need this many times `max_steps`.
_TOO_SLOW = 100.0
# It has stalled, and ends at once, if a window also adds less than this share to the time.
_STALLED = 1e-6


class _State(NamedTuple):
    """What the monitor remembers.

    Attributes:
        start: The time at the start of the current window of attempts.
        misses: The bad misses in this window so far.
        crawling: Whether the last whole window had many bad misses, and was too slow.
    """

    start: Array
    misses: Array
    crawling: Array


@dataclasses.dataclass(frozen=True)
class Stalling(Monitor):
    """Ends a run that has stalled, and tells `SINGULAR` and `DT_MIN` from other short steps."""

    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _State:
        return _State(jnp.zeros((), system.dtype), jnp.int32(0), jnp.array(False))

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        time, window_ends = step.interval.start, step.start.attempts & (_WINDOW - 1) == _WINDOW - 1
        gained, left = time - state.start, system.time_scale(problem, step.interval.end) - time
        too_slow = gained * (_TOO_SLOW * system.max_steps / _WINDOW) < left
        crawling = (state.misses > _MANY_MISSES) & too_slow
        stalled = window_ends & crawling & (gained < _STALLED * time)
        return _State(
            start=jnp.where(window_ends, time, state.start),
            misses=jnp.where(window_ends, 0, counted(state.misses, outcome.is_bad_miss)),
            crawling=jnp.where(window_ends, crawling, state.crawling),
        ), [(stalled & ~outcome.finite, Code.NOT_FINITE), (stalled, Code.STEP_UNDERFLOW)]

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        at_dt_min = problem.control.dt_min >= run.next_step
        return diagnosis.with_status(
            (run.has_code(Code.STEP_UNDERFLOW) & at_dt_min, Code.DT_MIN),
            (run.has_code(Code.STEP_UNDERFLOW, Code.MAX_STEPS) & state.crawling, Code.SINGULAR),
        )
