"""Stricter steps near a jump or a kink in f.

Across such a point, the embedded estimate understates the local error, and ε misses that error too.
The sign of one is a step that misses its tolerance by far. The tolerance is then much stricter
until the end of that step has been passed.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, Case
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.core.tolerance import Tolerance, shortest_step
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import NEAR_SHORTEST, EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.continuation import ALLOWED_ROUNDINGS
from gee_jax._solver.steppers.protocol import SteppedSystem

# Being this much stricter takes few further steps, and makes the error of the jump negligible.
STRICTNESS = 1000.0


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
        strictness: Array | float = STRICTNESS
        if problem.mass:
            # The rounding of an algebraic variable does not shrink with the step.
            tolerance = problem.control.scale * problem.control.relative(system.dtype)
            strictness = jnp.minimum(STRICTNESS, tolerance / (ALLOWED_ROUNDINGS * system.epsilon))
        # Joined by `&`, the two conditions get a GPU kernel of their own on JAX 0.10.
        strict = jnp.where(start < state, strictness * step.local_error.size, 0)
        return jnp.where(size > NEAR_SHORTEST * shortest_step(problem, end), strict, 0)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        step: Step,
        outcome: Outcome,
    ) -> tuple[Array, list[Case]]:
        return jnp.where(outcome.is_bad_miss, step.interval.end, state), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        return diagnosis._replace(rough=state > 0)
