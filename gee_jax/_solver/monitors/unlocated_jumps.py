"""Jumps in f that a step has crossed. A derivative through such a step lacks the jump's term."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, counted, scaled, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import AMPLIFIED_ROUNDINGS, TYPICAL_ROUNDINGS
from gee_jax._solver.core.state import Point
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

    def on_chord(fraction: Array, side: int = 0) -> tuple[Array, Arrays]:
        part = step.interval._replace(size=fraction * step.interval.size)
        # On the switch itself, rounding could put f on either branch.
        offset = side * 2 * TYPICAL_ROUNDINGS * system.epsilon
        return system.stage_time(problem, part, 1), [
            lax.select(fraction == 1, b, a + scaled(fraction, b - a))
            + offset * abs(a) * jnp.sign(b - a)
            for a, b in zip(step.before.ys, step.trial.state.ys)
        ]

    def branches(fraction: Array) -> Array:
        (levels,) = system.call(switches.levels, *on_chord(fraction), problem.params)
        return switches.branches(levels)

    def halve(_: int, bracket: Arrays) -> Arrays:
        low, high = bracket
        middle = (low + high) / 2
        return select((branches(middle) == at_start).all(), [middle, high], [low, middle])

    def jumps_there() -> Array:
        bracket = lax.fori_loop(0, jnp.finfo(system.dtype).nmant, halve, [zero, zero + 1])
        found, margin = jnp.array(False), system.epsilon**0.5 / (2 * TYPICAL_ROUNDINGS)
        near, far = (
            [
                system.slope(problem, *on_chord(end + side * margin, side))
                for end, side in zip(bracket, (-distance, distance))
            ]
            for distance in (1, _FURTHER)
        )
        for before, after, earlier, later in zip(*near, *far):
            noise = AMPLIFIED_ROUNDINGS * system.epsilon * abs(before)
            found |= (abs(after - before) > abs(later - earlier) / 2 + noise).any()
        return found

    zero = jnp.zeros((), system.dtype)
    at_start = branches(zero)
    differs = wanted & (branches(zero + 1) != at_start).any()
    return differs & system.if_any(differs, jumps_there, differs)
