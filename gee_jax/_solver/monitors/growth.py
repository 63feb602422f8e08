"""Steps that follow growth which feeds itself, however far below `atol` it is.

A step that is long against such growth gets it wholly wrong, and ε with it. The tolerance does not
object while the component is small, but the relative error stays when it has become large. So the
monitor looks for entries that speed up and that the step does not follow. It shortens the step only
if f confirms that their growth feeds itself; see `feedback.py`.
"""

import dataclasses
import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, at_least, at_most, direction_of, scaled, select
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import NO_DIGITS, Point
from gee_jax._solver.core.tolerance import Tolerance, allowed_over_step
from gee_jax._solver.monitors import growing_modes
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.feedback import Linearisation
from gee_jax._solver.monitors.protocol import (
    BAD_MISS,
    EndedRun,
    Monitor,
    Outcome,
    Step,
    as_mild_limit,
)
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# A step follows a growing entry if Δt times the growth rate of its slope is at most this, or if its
# local error is under this share of its change.
_MOST_GROWTH, _RESOLVED = 0.9, 4e-5
# Steps also follow it if Δt times the bound on its feedback is at most this. Steps settle near a
# quarter of each limit, so this one holds Δt times the rate near 1.
_MOST_FEEDBACK = 4.0
# `LocalTol` leaves an entry to the tolerance once it moves by this many tolerances in a step.
_VISIBLE = 4.0
# A component that starts without a slope is driven by others, and rises like a power of t, as along
# a chain of reactions. Its early errors are soon forgotten, so its limit has only this weight.
_DRIVEN_WEIGHT = 0.01
# Rounding noise can pass for growth at any step length, so the limit forces at most this many
# steps. Growth that they leave unresolved is so fast that it reaches `atol` anyway.
_MOST_STEPS = 200


class _State(NamedTuple):
    """What the monitor remembers.

    Attributes:
        weights: The factor on the limit of each entry of y.
        limit: The limit on the step that has just been examined. It is not kept.
        fed_until: The time until which growth is known to feed itself, or 0.
        evals: The calls of f that the tests for feedback have made.
        seed_is_unknown: Whether an entry with no correct digit has fed its own growth.
    """

    weights: Arrays
    limit: Array | None
    fed_until: Array
    evals: Array
    seed_is_unknown: Array


@dataclasses.dataclass(frozen=True)
class Growth(Monitor):
    """Limits steps by the growth of each component, and reports `SMALL_SEED`."""

    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Tolerance], point: Point) -> _State:
        weights = [jnp.ones_like(y.real) for y in point.state.ys]
        fed_until, evals = jnp.zeros((), system.dtype), jnp.int32(0)
        if problem.mass is None:
            fed_until, evals = _first_mode(system, problem, point)
        return _State(weights, None, fed_until, evals, jnp.array(False))

    def examine(
        self, system: SteppedSystem, problem: Problem[Tolerance], state: _State, step: Step
    ) -> _State:
        hidden = _hidden_growth(system, problem, step)
        needed = step.start.running & _may_be_unresolved(system, problem, step, hidden)

        def tested() -> _State:
            return _after_test(system, problem, state, step, hidden)

        idle = state._replace(limit=jnp.zeros_like(state.fed_until))
        new = tested() if system.lanes.waits_for_host else system.if_any(needed, tested, idle)
        return select(needed, new, idle)._replace(weights=state.weights)

    def limit(
        self, system: SteppedSystem, problem: Problem[Tolerance], state: _State, step: Step
    ) -> Array:
        assert state.limit is not None
        limit = state.limit
        if system.method.implicit:
            limit = at_least(limit, growing_modes.limit(system, problem, step, state.weights))
        return as_mild_limit(problem, step.interval, limit)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        starts = (step.start.steps == 0) | step.jumps.state_just_jumped
        weights = [
            jnp.where(k == 0, _DRIVEN_WEIGHT, jnp.ones_like(k.real)) for k in step.trial.slope
        ]
        return state._replace(weights=select(starts, weights, state.weights), limit=None), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        blew_up = diagnosis.code == int(Code.LARGE_ERROR)
        blew_up |= run.has_code(Code.STEP_UNDERFLOW, Code.NOT_FINITE)
        evals = run.progress.attempts * growing_modes.evals_per_step(system, problem)
        diagnosis = diagnosis._replace(self_feeding=state.fed_until > 0)
        diagnosis = diagnosis.with_evals(evals + state.evals)
        return diagnosis.with_status((blew_up & state.seed_is_unknown, Code.SMALL_SEED))


def _hidden_growth(system: SteppedSystem, problem: Problem[Tolerance], step: Step) -> Arrays:
    """Which entries speed up, and are not left to the tolerance."""
    trial = step.trial
    hidden = [_along(slope, change) > 0 for slope, change in zip(trial.slope, trial.slope_change)]
    if problem.control.pass_atol is not None:
        return hidden
    allowed = allowed_over_step(system, problem.control, step.before.ys, trial.state.ys)
    return [
        speeds_up & (lax.abs(change) < _VISIBLE * a)
        for speeds_up, change, a in zip(hidden, trial.change.ys, allowed)
    ]


def _along(slope: Array, change: Array) -> Array:
    """The part of a change that lies along the slope. A product of the two could underflow."""
    return (direction_of(slope).conj() * change).real


def _thresholds(system: SteppedSystem, problem: Problem[Tolerance]) -> tuple[Array, Array]:
    """`_MOST_GROWTH` and `_RESOLVED` for this pass."""
    refinement = problem.control.refinement
    return _MOST_GROWTH * refinement, _RESOLVED * refinement**system.method.order


def _may_be_unresolved(
    system: SteppedSystem, problem: Problem[Tolerance], step: Step, hidden: Arrays
) -> Array:
    """Whether the limit could be large enough to hold back the next step. It takes no division."""
    trial, (growth, error) = step.trial, (x / BAD_MISS for x in _thresholds(system, problem))
    unresolved = (
        hidden[i]
        & (_along(slope, trial.slope_change[i]) > scaled(growth, lax.abs(slope)))
        & (lax.abs(trial.local_error[i]) > scaled(error, lax.abs(trial.change.ys[i])))
        for i, slope in enumerate(trial.slope)
    )
    return reduce(jnp.logical_or, (each.any() for each in unresolved))


def _after_test(
    system: SteppedSystem, problem: Problem[Tolerance], state: _State, step: Step, hidden: Arrays
) -> _State:
    """The state with a limit that is above 1 if the step does not follow self-feeding growth."""
    trial, dt = step.trial, step.interval.size
    span = system.time_scale(problem, step.interval.end)
    most_growth, most_error = _thresholds(system, problem)
    limits, fed_until = [], state.fed_until
    for i, slope in enumerate(trial.slope):
        growth = scaled(1 / most_growth, (trial.slope_change[i] / slope).real)
        share = scaled(1 / most_error, lax.abs(trial.local_error[i]) / lax.abs(trial.change.ys[i]))
        limits.append(jnp.where(hidden[i], at_most(growth, share), 0))
    weighted = list(map(lax.mul, limits, state.weights))
    limit = system.norm(weighted)
    if problem.mass is None:
        t = system.stage_time(problem, step.interval, 0)
        *rates, mode = Linearisation(system, problem, t, step.before, trial.slope).feedback(hidden)
        fed_until = at_least(fed_until, _end_of_mode(mode, step.interval.start, span))
        per_rate = dt / (_MOST_FEEDBACK * problem.control.refinement)
        bounds = (
            system.norm([at_most(x, scaled(per_rate, rate)) for x, rate in zip(weighted, each)])
            for each in rates
        )
        limit = jnp.where(step.interval.start < fed_until, system.norm(limits), at_most(*bounds))
    limit = at_most(limit, dt * (_MOST_STEPS / span) / problem.control.refinement)
    blind = [
        jnp.where(lax.abs(error) > NO_DIGITS * lax.abs(y), x, 0)
        for y, error, x in zip(*step.before, limits)
    ]
    binds = limit > 1 / BAD_MISS
    unknown = state.seed_is_unknown | (binds & (system.norm(blind) >= limit))
    fed_until = at_least(fed_until, jnp.where(binds, step.interval.start, 0))
    return _State(
        state.weights, limit, fed_until, state.evals + 2 * (problem.mass is None), unknown
    )


def _end_of_mode(rate: Array, now: Array, span: Array) -> Array:
    """Until when a mode is taken to last, or 0 if it is too slow to matter.

    It may be a spiral, which turns faster than it grows, and which shows its feedback only in a
    part of each half turn.
    """
    return jnp.where(rate * span > 1, now + math.pi / rate, 0)


def _first_mode(
    system: SteppedSystem, problem: Problem[Tolerance], point: Point
) -> tuple[Array, Array]:
    """The end of a mode that hides at t0, and the calls of f that it took to look for one.

    A spiral may start in the wrong part of its turn, so the entries that slow down are tested too.
    """
    zero, span = point.time, system.time_scale(problem, point.time)
    t = system.stage_time(problem, Interval(zero, zero, zero), 0)
    reuses = bool(point.reused)
    slope = point.reused[0] if reuses else system.slope(problem, t, point.state.ys)
    near = Linearisation(system, problem, t, point.state, slope)
    allowed = allowed_over_step(system, problem.control, point.state.ys, point.state.ys)
    moves = [scaled(span / _MOST_STEPS, lax.abs(k)) for k in slope]
    hidden = [(move > 0) & (move < _VISIBLE * a) for move, a in zip(moves, allowed)]

    def rate() -> Array:
        speeds_up = [_along(k, change) > 0 for k, change in zip(slope, near.times(slope))]

        def mode(wanted: Array) -> Array:
            return near.feedback([h & (s == wanted) for h, s in zip(hidden, speeds_up)]).mode

        return lax.map(mode, np.array([True, False])).max()

    needed = reduce(jnp.logical_or, (each.any() for each in hidden))
    lasts = _end_of_mode(jnp.where(needed, system.if_any(needed, rate, zero), 0), zero, span)
    return lasts, jnp.where(needed, jnp.int32(5), 0) + (not reuses)
