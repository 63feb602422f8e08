"""Steps that must not leap over a pole of f.

Under y' = −y/(K + y), y falls at a nearly constant rate until it is as small as K, and then stays
above zero. Beyond the pole at −K it would fall at that rate again. If no stage comes near the pole,
a step across it shows no error, and nor does a second solve. But a denominator of f changes its
sign in that step, which f's program reveals.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, added, any_entry, select, zeros_like
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import NO_DIGITS, Point
from gee_jax._solver.monitors.chord import Chord
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import BAD_MISS, EndedRun, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.switches import Switches, denominators

# f is read at distances from a denominator's zero that each shrink by this many bits.
_BITS = 3
# This many zeros are tested in a step, since a harmless one may precede a pole, as in 1/(1 + K/y).
_ZEROS = 2


class _State(NamedTuple):
    """Whether the step that was just examined crosses a pole, and the calls of f so far."""

    crosses: Array | None
    evals: Array


@dataclasses.dataclass(frozen=True)
class Poles(Monitor):
    """Rejects a step in which y or its companion crosses a pole."""

    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _State:
        return _State(None, jnp.int32(0))

    def examine(
        self, system: SteppedSystem, problem: Problem[Any], state: _State, step: Step
    ) -> _State:
        levels, after = denominators(system.model.f), step.trial.state
        assert levels is not None
        share, states = system.method.companion_share, (step.before, after)
        ends = [x.ys for x in states], [added(x.ys, [share * e for e in x.errors]) for x in states]
        in_y, in_companion = (
            Chord(system, problem, step.interval, *each).changes_branch(levels) for each in ends
        )
        chord = Chord(system, problem, step.interval, *select(in_y, *ends))
        # A step that misses its tolerance is rejected anyway.
        needed = (in_y | in_companion) & step.start.running & (step.local_error.size <= 1)
        found = system.if_any(needed, lambda: _crosses_pole(chord, levels), needed)
        evals = needed.astype(jnp.int32) * (_ZEROS * _readings(system))
        return _State(needed & found, state.evals + evals)

    def limit(
        self, system: SteppedSystem, problem: Problem[Any], state: _State, step: Step
    ) -> Array:
        assert state.crosses is not None
        return BAD_MISS * state.crosses.astype(system.dtype)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        return state._replace(crosses=None), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        return diagnosis.with_evals(state.evals)


def _readings(system: SteppedSystem) -> int:
    return jnp.finfo(system.dtype).nmant // _BITS


def _crosses_pole(chord: Chord, levels: Switches) -> Array:
    def test_next(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        last, found = carry
        zero = chord.bracket(levels, after=last)[1]
        return zero, found | (chord.changes_branch(levels, last) & _is_pole(chord, zero))

    start = jnp.zeros((), chord.system.dtype), jnp.array(False)
    return lax.fori_loop(0, _ZEROS, test_next, start)[1]


def _is_pole(chord: Chord, zero: Array) -> Array:
    """Whether f grows as one over the distance from this fraction of the chord, at some scale.

    The singularity may be removable, as in sin(y)/y. Rounding then grows like that too, but not by
    the exact factor, and not twice in a row.
    """
    system, factor = chord.system, 2.0**_BITS

    def closer(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        distance, last_slope, last_change, matched, found = carry
        slope = system.slope(chord.problem, *chord.at(zero + distance))
        change: Arrays = list(map(lax.sub, slope, last_slope))
        matches = [
            (i > 1) & (abs(new - factor * old) < NO_DIGITS * abs(new))
            for new, old in zip(change, last_change)
        ]
        found |= any_entry(map(lax.bitwise_and, matches, matched))
        return distance / factor, slope, change, matches, found

    blank, none = zeros_like(chord.start), [jnp.zeros(y.shape, bool) for y in chord.start]
    start = (jnp.full_like(zero, 1 / factor), blank, blank, none, jnp.array(False))
    return lax.fori_loop(0, _readings(system), closer, start)[-1]
