"""Sliding motion: y is caught on a jump of f that draws it in from both sides.

The test takes Euler steps that get shorter and shorter. A smooth f then changes less and less from
one step to the next, while on such a jump it keeps changing by the same amount.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, added, norm, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# Euler steps that each shrink by this factor stay on the jump. Over the early ones they shrink
# 70-fold, and the late ones are compared with those.
_SHRINKING, _EARLY_STEPS, _LATE_STEPS = 0.9, 40, 24


@dataclasses.dataclass(frozen=True)
class Sliding(Monitor):
    """Reports `SINGULAR` for a run that used up its steps on a jump."""

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        exhausted = run.has_code(Code.MAX_STEPS)
        slides = system.if_any(exhausted, lambda: _slides(system, problem, run), exhausted)
        diagnosis = diagnosis.with_evals(exhausted.astype(jnp.int32) * (_EARLY_STEPS + _LATE_STEPS))
        return diagnosis.with_status((exhausted & slides, Code.SINGULAR))


def _slides(system: SteppedSystem, problem: Problem[Any], run: EndedRun) -> Array:
    point, zero = run.progress.point, jnp.zeros((), system.dtype)
    t = problem.time_in_span(point.time)

    def euler_step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, last_slope, dt, early, late = carry
        slope = system.slope(problem, t, y)
        change = jnp.where(i > 0, norm(list(map(lax.sub, slope, last_slope)), system.dtype), 0)
        early = jnp.where(i < _EARLY_STEPS, jnp.maximum(early, change), early)
        late = jnp.where(i < _EARLY_STEPS, 0, jnp.maximum(late, change))
        return added(y, [scaled(dt, k) for k in slope]), slope, _SHRINKING * dt, early, late

    start = (point.state.ys, point.state.ys, problem.direction * run.next_step / 2, zero, zero)
    _, slope, _, early, late = lax.fori_loop(0, _EARLY_STEPS + _LATE_STEPS, euler_step, start)
    noise = system.epsilon**0.5 * norm(slope, system.dtype)
    return (late > early / 2) & (early > noise)
