"""Stricter steps near a jump or a kink in f.

Across such a point, the embedded estimate understates the local error, and ε misses that error too.
The sign of one is a step that misses its tolerance by far. The tolerance is then much stricter
until the end of that step has been passed.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, Case, at_most
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.core.tolerance import Tolerance, shortest_step
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import Ending, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem

# On a smooth problem, a step seldom misses its tolerance by more than this factor.
BAD_MISS = 4.0
# Being this much stricter takes few further steps, and makes the error of the jump negligible.
_STRICTNESS = 1000.0
# Within this factor of the shortest step a monitor stops asking for less, so it fails no solve.
_NEAR_SHORTEST = 8


def is_bad_miss(outcome: Outcome) -> Array:
    """Whether a step may have crossed a jump or a kink. A guessed step may miss for no reason."""
    return (outcome.error > BAD_MISS) & (outcome.error < jnp.inf) & ~outcome.verdict.guessed


def as_mild_limit(problem: Problem[Tolerance], interval: Interval, limit: Array) -> Array:
    """Cap another monitor's limit, so that it is never a bad miss and never runs into `dt_min`."""
    has_room = interval.size > _NEAR_SHORTEST * problem.control.dt_min
    return jnp.where(has_room, at_most(limit, BAD_MISS), 0)


@dataclasses.dataclass(frozen=True)
class Roughness(Monitor):
    """Its state is the time up to which f may be rough, or 0 if no step has missed badly."""

    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> Array:
        return jnp.zeros((), system.dtype)

    def limit(
        self, system: SteppedSystem, problem: Problem[Tolerance], state: Array, step: Step
    ) -> Array | None:
        if not system.method.embedded:
            return None
        start, end, size, _ = step.interval
        rough = (start < state) & (size > _NEAR_SHORTEST * shortest_step(problem, end))
        return jnp.where(rough, _STRICTNESS * step.local_error.size, 0)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        step: Step,
        outcome: Outcome,
    ) -> tuple[Array, list[Case]]:
        return jnp.where(is_bad_miss(outcome), step.interval.end, state), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        ending: Ending,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        return diagnosis._replace(rough=state > 0)
