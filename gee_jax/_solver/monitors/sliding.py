"""Sliding motion: y is caught on a jump of f that draws it in from both sides.

The test takes Euler steps that get shorter and shorter. A smooth f then changes less and less from
one step to the next, while on such a jump it keeps changing by the same amount. If f's program
shows the jump, f is also read on its two sides, and the steps that touch it tell when y came there.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, added, at_least, norm, scaled, select
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.monitors.chord import Chord
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code
from gee_jax._tracing.switches import unlocated_switches

# Euler steps that each shrink by this factor stay on the jump. Over the early ones they shrink
# 70-fold, and the late ones are compared with those.
_SHRINKING, _EARLY_STEPS, _LATE_STEPS = 0.9, 40, 24
# A step touches a jump if this many of its Euler steps would cross it.
_REACH = 2.0
# Closing in on a jump takes fewer steps than this.
_FEW_STEPS = 64
# A step this many times as long as those on a jump has left it behind.
_LONGER = 100.0
# A jump throws y back within this share of `_FEW_STEPS` steps. A stiff f that is continuous, and
# rests on the level, takes longer.
_AT_ONCE = 1e-4


class _Spell(NamedTuple):
    """The latest run of steps that touch a jump of f at a place that depends on y.

    Attributes:
        start: The time at which it began.
        steps: How many steps it has had; 0 once it is over.
        clear: How many steps have passed since the last touch.
        first, longest: The lengths of its first step, and of the longest that touched.
    """

    start: Array
    steps: Array
    clear: Array
    first: Array
    longest: Array


@dataclasses.dataclass(frozen=True)
class Sliding(Monitor):
    """Reports `SINGULAR` for a run that used up its steps on a jump, and when it came there."""

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _Spell | None:
        spell = _Spell(point.time, jnp.int32(0), jnp.int32(0), point.time, point.time)
        return spell if unlocated_switches(system.model.f, frozenset()) else None

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _Spell | None,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_Spell | None, list[Case]]:
        if state is None:
            return None, []
        touches, (start, _, size, _) = _touches_jump(system, problem, step), step.interval
        is_over, was_clear = state.steps == 0, state.clear > _FEW_STEPS
        # The steps that close in on a jump get ever shorter, and are not yet part of a slide.
        begins = is_over | ((state.steps < _FEW_STEPS) & (2 * size < state.first))
        begins |= was_clear & (_LONGER**0.5 * size < state.first)
        ends = is_over | (size > jnp.where(was_clear, state.longest, _LONGER * state.longest))
        steps, longest, none = state.steps + 1, at_least(state.longest, size), jnp.int32(0)
        begun = _Spell(start, jnp.int32(1), none, size, size)
        touched = state._replace(steps=steps, clear=none, longest=longest)
        cleared = state._replace(steps=jnp.where(ends, 0, steps), clear=state.clear + 1)
        return select(touches, select(begins, begun, touched), cleared), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _Spell | None,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        exhausted, dt = run.has_code(Code.MAX_STEPS), run.next_step / 2
        if state:
            mean_step = (run.progress.point.time - state.start) / state.steps.astype(system.dtype)
            dt = jnp.where(state.steps > _FEW_STEPS, _REACH * mean_step, dt)

        def test() -> Array:
            found = _slides(system, problem, run, dt)
            return found | _is_thrown_back(system, problem, run, dt) if state else found

        slides = system.if_any(exhausted, test, exhausted)
        diagnosis = diagnosis.with_evals(exhausted.astype(jnp.int32) * (_EARLY_STEPS + _LATE_STEPS))
        diagnosis = diagnosis.with_status((exhausted & slides, Code.SINGULAR))
        if state is None:
            return diagnosis
        slid = (diagnosis.code == int(Code.SINGULAR)) & (state.steps > _FEW_STEPS)
        return diagnosis._replace(failed_at=jnp.where(slid, state.start, jnp.inf))


def _touches_jump(system: SteppedSystem, problem: Problem[Any], step: Step) -> Array:
    switches, y = unlocated_switches(system.model.f, frozenset()), step.before.ys
    assert switches is not None
    reach = _REACH * problem.direction * step.interval.size
    slope = step.trial.slope
    if system.method.implicit and problem.mass is None:
        # Its own slope is the mean motion, which on a jump is nearly zero.
        slope = system.slope(problem, system.stage_time(problem, step.interval, 0), y)
    onward = added(y, [scaled(reach, k) for k in slope])
    crosses, would_cross = (
        Chord(system, problem, step.interval, y, end).changes_branch(switches)
        for end in (step.trial.state.ys, onward)
    )
    return crosses | would_cross


def _is_thrown_back(
    system: SteppedSystem, problem: Problem[Any], run: EndedRun, dt: Array | float
) -> Array:
    """Whether y heads for a jump within a few steps, and f on its far side leads straight back."""
    switches, point = unlocated_switches(system.model.f, frozenset()), run.progress.point
    assert switches is not None
    instant, reach = (
        Interval(point.time, point.time, 0 * point.time),
        problem.direction * _FEW_STEPS * dt,
    )

    def onward(y: Arrays) -> Chord:
        slope = system.slope(problem, problem.time_in_span(point.time), y)
        return Chord(system, problem, instant, y, added(y, [scaled(reach, k) for k in slope]))

    there = onward(point.state.ys)
    back = onward(there.at(there.bracket(switches)[1] + system.epsilon ** (2 / 3))[1])
    return there.changes_branch(switches) & back.changes_branch(switches, high=_AT_ONCE)


def _slides(
    system: SteppedSystem, problem: Problem[Any], run: EndedRun, first_step: Array | float
) -> Array:
    point, zero = run.progress.point, jnp.zeros((), system.dtype)
    t = problem.time_in_span(point.time)

    def euler_step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, last_slope, dt, early, late = carry
        slope = system.slope(problem, t, y)
        change = jnp.where(i > 0, norm(list(map(lax.sub, slope, last_slope)), system.dtype), 0)
        early = jnp.where(i < _EARLY_STEPS, jnp.maximum(early, change), early)
        late = jnp.where(i < _EARLY_STEPS, 0, jnp.maximum(late, change))
        return added(y, [scaled(dt, k) for k in slope]), slope, _SHRINKING * dt, early, late

    start = (point.state.ys, point.state.ys, problem.direction * first_step, zero, zero)
    _, slope, _, early, late = lax.fori_loop(0, _EARLY_STEPS + _LATE_STEPS, euler_step, start)
    noise = system.epsilon**0.5 * norm(slope, system.dtype)
    return (late > early / 2) & (early > noise)
