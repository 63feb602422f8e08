"""Errors that the method itself has amplified.

Some methods multiply y's error by a little more than 1 in each step of an undamped oscillation.
Over many periods that error grows exponentially, although the problem is harmless. The change of ε
in a step, as a share of ε, tells how fast ε oscillates, and so how much the method amplifies it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Case, at_least, largest, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import NO_DIGITS, Point
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# The method is blamed if it has multiplied the error by this much. In chaos it adds far less.
_BLAMED_FACTOR = 20.0
# ε oscillates if its changes add up to this many times its peak. In a blow-up they add up to 1.
_OSCILLATING = 3.0


class _State(NamedTuple):
    """The run as it was when y last had a correct digit.

    Attributes:
        steps: The number of steps until then.
        peak_error, peak_change: The largest ε, and its largest change in one step.
        variation: The sum of the sizes of all changes of ε.
    """

    steps: Array
    peak_error: Array
    peak_change: Array
    variation: Array


@dataclasses.dataclass(frozen=True)
class Amplification(Monitor):
    """Reports `UNSTABLE_METHOD` if y has lost all digits through the method's own instability."""

    joins_bursts = True

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _State:
        zero = jnp.zeros((), system.dtype)
        return _State(jnp.int32(0), zero, zero, zero)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        start, change = step.start, system.norm(step.trial.change.errors)
        peak_error = at_least(start.peak_error, system.norm(step.trial.state.errors))
        peak_change = at_least(state.peak_change, change)
        new = _State(start.steps + 1, peak_error, peak_change, state.variation + change)
        return select(peak_error <= NO_DIGITS * start.peak, new, state), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        changes, growths = np.array(system.method.amplification, system.dtype).T
        as_fast = state.peak_change >= changes * state.peak_error
        # In chaos the error levels off at the size of y, and later steps prove nothing.
        kept_growing = NO_DIGITS * run.progress.peak_error > _BLAMED_FACTOR * state.peak_error
        steps = jnp.where(kept_growing & run.finished, run.progress.steps, state.steps)
        as_long = steps.astype(system.dtype) * growths > math.log(_BLAMED_FACTOR)
        adaptive = isinstance(problem.control, Tolerance)
        atol = largest(problem.control.atol, system.dtype) if adaptive else 0
        lost = run.progress.peak_error - NO_DIGITS * run.progress.peak > atol
        oscillates = state.variation > _OSCILLATING * state.peak_error
        amplified = oscillates & (as_fast & as_long).any()
        return diagnosis.with_status((lost & amplified, Code.UNSTABLE_METHOD))
