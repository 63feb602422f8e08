"""Jumps in f that a step has crossed. A derivative through such a step lacks the jump's term."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, Arrays, Case, counted, direction_of
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import AMPLIFIED_ROUNDINGS, TYPICAL_ROUNDINGS
from gee_jax._solver.core.state import Point
from gee_jax._solver.monitors.chord import Chord
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.switches import Switches, unlocated_switches

# Across a kink, f changes far more if it is read this much further away. Across a jump it does not.
_FURTHER = 64


@dataclasses.dataclass(frozen=True)
class UnlocatedJumps(Monitor):
    """Counts the steps that cross a jump whose place depends on y or on some parameters.

    Attributes:
        params: The positions of those parameters.
    """

    params: frozenset[int]

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> Array:
        return jnp.int32(0)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        step: Step,
        outcome: Outcome,
    ) -> tuple[Array, list[Case]]:
        switches = unlocated_switches(system.model.f, self.params)
        assert switches is not None
        return counted(state, _crosses_jump(system, problem, switches, step, outcome.accepted)), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Array,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        return diagnosis._replace(unlocated=state)


def _crosses_jump(
    system: SteppedSystem, problem: Problem[Any], switches: Switches, step: Step, wanted: Array
) -> Array:
    """If f is on different branches at the step's ends, bisect, and compare f on the two sides."""
    chord = Chord(system, problem, step.interval, step.before.ys, step.trial.state.ys)

    def slope_beside(fraction: Array, side: int) -> Arrays:
        """f a little to one side, since on the switch rounding could put it on either branch."""
        clearance = 2 * TYPICAL_ROUNDINGS
        t, ys = chord.at(fraction + side * (system.epsilon**0.5 / clearance))
        offset = side * clearance * system.epsilon
        moved = [
            y + offset * abs(a) * direction_of(b - a) for y, a, b in zip(ys, chord.start, chord.end)
        ]
        return system.slope(problem, t, moved)

    def jumps_there() -> Array:
        (low, high), found = chord.bracket(switches), jnp.array(False)
        near, far = ([slope_beside(low, -n), slope_beside(high, n)] for n in (1, _FURTHER))
        for before, after, earlier, later in zip(*near, *far):
            noise = AMPLIFIED_ROUNDINGS * system.epsilon * abs(before)
            found |= (abs(after - before) > abs(later - earlier) / 2 + noise).any()
        return found

    differs = wanted & chord.changes_branch(switches)
    return differs & system.if_any(differs, jumps_there, differs)
