"""Steps that each keep their local error near the tolerance."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import (
    Array,
    Arrays,
    at_least,
    at_most,
    look_up,
    select,
    with_derivative_of,
)
from gee_jax._solver.controllers import causes, powers, resolution, stiffness
from gee_jax._solver.controllers.chatter import Chatter, listened, no_chatter
from gee_jax._solver.controllers.first_step import first_step, first_step_evals
from gee_jax._solver.controllers.fixed import Fixed
from gee_jax._solver.controllers.protocol import Diagnosis, Verdict
from gee_jax._solver.controllers.tolerance import (
    Tolerance,
    allowances,
    in_tolerances,
    open_interval,
    shortest_step,
    time_tick,
)
from gee_jax._solver.problem import Halt, Interval, Problem
from gee_jax._solver.run import LARGE_SHARE, Point, Run
from gee_jax._solver.steppers.protocol import Trial, signals_of
from gee_jax._solver.system import System

# The safety factor, and the integral and proportional gains, each over the signal's order. The next
# step aims a little under the tolerance, since a rejection wastes a whole step. A PI controller
# damps the swings of the step at the edge of stability. These are DOPRI5's (Hairer and Wanner,
# Solving ODEs II, section IV.2).
_GAINS = 0.9, 0.85, 0.2
# From this order on, steps are so long that the error changes much from one to the next. So they
# aim lower and react sooner, which saves an eighth of the calls of f on DETEST.
_HIGH_ORDER, _HIGH_ORDER_GAINS = 8, (0.75, 1.0, 0.1)
# The signal's model holds only near the step that it was measured on.
_MOST_GROWTH, _MOST_SHRINKING = 6.0, 0.2
# The remembered error is at least about 1e-4, or one lucky step would hold back the next.
_LEAST_LOG_ERROR = -13.0
# Across a jump, the signal understates the error and ε misses it. Being this much stricter until
# the spot is passed takes few steps, and makes that error negligible.
_ROUGH_STRICTNESS = 1000.0
# The strictness ends this many shortest steps above the floor, so that it cannot fail a solve.
_ROUGH_FLOOR = 8
# A step that was set to the floor may exceed it by rounding.
_FLOOR_SLACK = 1.01
# Rounding moves t by a quarter of its spacing, on average.
_MEAN_ROUNDING = 0.25


class Resumption(NamedTuple):
    """Whether no step has followed a jump yet, and the step that suited after the one before."""

    fresh: Array
    dt: Array


class History(NamedTuple):
    """The controller's memory.

    Attributes:
        dt: The next step.
        log_error: log₂ of the last accepted error.
        may_grow: False just after a rejection.
        longest: The longest accepted step.
        rough_until: Up to this time, f may have a jump or a kink. 0 if none was ever suspected.
        time_rounding: The most that the rounding of t has moved y, in tolerances.
        blind_growth: Whether a component has grown from below `atol` with no correct digit.
        leeways: See `resolution.leeways_of`.
        lost_time: For how long ε has been as large as y. Only an implicit stepper has it.
        log_step: log₂ of the last accepted step. Likewise.
        resumption: How steps go on after a jump, if there are jumps.
    """

    dt: Array
    log_error: Array
    may_grow: Array
    longest: Array
    rough_until: Array
    time_rounding: Array
    blind_growth: Array
    chatter: Chatter
    leeways: Arrays
    stiffness: stiffness.Stiffness | None
    lost_time: Array | None
    log_step: Array | None
    resumption: Resumption | None


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """A PI controller on the stepper's signal."""

    def start(self, system: System, problem: Problem[Tolerance], point: Point) -> History:
        dt, zero = problem.control.dt0, jnp.zeros((), system.dtype)
        dt = first_step(system, problem, point) if dt is None else dt
        dt = _bounded(problem, jnp.where(dt > 0, dt, 0), shortest_step(problem, zero))
        return History(
            dt,
            zero,
            jnp.array(True),
            zero,
            zero,
            zero,
            jnp.array(False),
            no_chatter(zero),
            [jnp.ones_like(y.real) for y in point.state.ys],
            stiffness.first_stiffness(system),
            lost_time=zero if system.plan.stepper.implicit else None,
            log_step=zero - jnp.inf if system.plan.stepper.implicit else None,
            resumption=Resumption(jnp.array(True), zero + jnp.inf) if system.plan.jumps else None,
        )

    def propose(
        self, problem: Problem[Tolerance], run: Run[History], halt: Halt | None
    ) -> Interval:
        start, dt = run.point.time, _next_step(run)
        ahead = open_interval(problem, start, halt)
        # Two equal steps are more accurate than a whole one and a sliver.
        end = start + at_most(dt, ahead.size / 2)
        return _ending(ahead, end, (ahead.size <= dt) | ((end <= start) & (ahead.size < 2 * dt)))

    def measure(
        self,
        system: System,
        problem: Problem[Tolerance],
        run: Run[History],
        interval: Interval,
        trial: Trial,
    ) -> Array:
        state, weighed = run.point.state, _weighing(system, problem, run, trial)
        error = weighed(signals_of(trial, state))
        limits = _scale_free_error(system, problem, run, interval, trial)
        if system.plan.stepper.signal_ignores_error:
            rough = (interval.start < run.memory.rough_until) & (
                interval.size > _ROUGH_FLOOR * shortest_step(problem, interval.end)
            )
            error = jnp.where(rough, _ROUGH_STRICTNESS * error, error)
            limits = at_least(resolution.swing_error(system, weighed, state, trial), limits)
        # A miss of these limits is no sign of a jump.
        return at_least(error, jnp.minimum(limits, resolution.ROUGH_ERROR))

    def judge(
        self,
        system: System,
        problem: Problem[Tolerance],
        run: Run[History],
        interval: Interval,
        trial: Trial,
        error: Array,
    ) -> Verdict[History]:
        past, accept = run.memory._replace(dt=_next_step(run)), error <= 1
        floor = shortest_step(problem, interval.end)
        log_error = powers.log2(error)
        log_step = None if past.log_step is None else powers.log2(interval.size)
        # A step cut short by a stop says nothing against the longer one.
        whole = 2 * interval.size >= past.dt
        trend = None
        if log_step is not None and past.log_step is not None:
            trend = jnp.where(whole, log_step - past.log_step, jnp.inf)
        factor = _step_factor(system, past, accept, log_error, trend)
        dt = interval.size * factor
        dt = jnp.where(factor >= 1, at_least(dt, past.dt), dt)
        rough = (error > resolution.ROUGH_ERROR) & (error < jnp.inf) & (interval.start > 0)
        resumption, rough = _after_jumps(run, accept & (interval.size > 0), dt, rough)
        rounding = past.time_rounding
        if system.plan.f.reads_time:
            moved = _moved_by_time_rounding(system, problem, run, interval, trial)
            rounding = jnp.where(accept & (moved > rounding), moved, rounding)
        blind = resolution.grows_from_nothing(system, problem, run.point.state, trial)
        chatter, stalled = listened(
            past.chatter,
            run.attempts,
            rough,
            interval.start,
            system.reach(problem, interval.end),
            system.plan.max_steps,
        )
        weighed = _weighing(system, problem, run, trial)
        held = stiffness.noted(system, past.stiffness, run.attempts, weighed, interval.size, trial)
        memory = History(
            dt=_bounded(problem, dt, floor),
            log_error=jnp.where(accept, jnp.maximum(log_error, _LEAST_LOG_ERROR), past.log_error),
            may_grow=accept,
            longest=jnp.where(accept & (interval.size > past.longest), interval.size, past.longest),
            rough_until=jnp.where(rough, interval.end, past.rough_until),
            time_rounding=rounding,
            blind_growth=past.blind_growth | (accept & blind),
            chatter=chatter,
            leeways=select(_starts(run), resolution.leeways_of(trial.slope), past.leeways),
            stiffness=held,
            lost_time=_lost_time(system, run, jnp.where(accept, interval.size, 0)),
            log_step=select(accept, log_step, past.log_step),
            resumption=resumption,
        )
        stuck = ~accept & (at_most(interval.size, past.dt) <= _FLOOR_SLACK * floor)
        leaves = system.plan.hands_over and stiffness.is_worth_leaving(
            held,
            run.attempts,
            interval.size,
            system.reach(problem, interval.end) - interval.end,
            system.plan.max_steps,
        )
        arrived = interval.end >= problem.span
        return Verdict(accept, ~accept, arrived, stuck | stalled, memory, leaves)

    def diagnose(self, system: System, problem: Problem[Tolerance], run: Run[History]) -> Diagnosis:
        tolerance = problem.control
        past = run.memory
        signs = causes.Signs(
            past.dt, past.time_rounding, past.blind_growth, past.chatter.crawling, past.lost_time
        )
        code, evals = causes.diagnose(system, problem, run, signs)
        evals += first_step_evals(system) if tolerance.dt0 is None else 0
        settings = (tolerance.scale, tolerance.refinement, tolerance.dt_max)
        held = (
            past.stiffness.held
            if past.stiffness
            else causes.held_back(system, problem, run, past.dt)
        )
        return Diagnosis(code, evals, settings, held)


@dataclasses.dataclass(frozen=True)
class Repeated(Fixed):
    """The steps of an earlier adaptive solve, for the derivative of outputs tied to them."""

    def propose(self, problem: Problem[Any], run: Run[None], halt: Halt | None) -> Interval:
        ahead = open_interval(problem, run.point.time, halt)
        end = look_up(problem.control.taken, run.steps)
        return _ending(ahead, end, end >= ahead.end)

    def arrives(self, problem: Problem[Any], run: Run[None], interval: Interval) -> Array:
        return interval.end >= problem.span

    def diagnose(self, system: System, problem: Problem[Any], run: Run[None]) -> Diagnosis:
        zero = jnp.zeros((), system.dtype)
        return Diagnosis(run.code, jnp.int32(0), (zero, zero, zero))


def _starts(run: Run[History]) -> Array:
    """Whether this is the first step, or the first after the state jumped."""
    first = run.steps == 0
    return first if run.jump is None else first | run.jump.impulse | run.jump.goes_on


def _next_step(run: Run[History]) -> Array:
    if run.jump is None or run.memory.resumption is None:
        return run.memory.dt
    return at_most(run.memory.dt, jnp.where(run.jump.any, run.memory.resumption.dt, jnp.inf))


def _after_jumps(
    run: Run[History], moved_on: Array, dt: Array, rough: Array
) -> tuple[Resumption | None, Array]:
    """Note the step that suits after a jump. A bad miss just after one is no sign of another."""
    past = run.memory.resumption
    if past is None or run.jump is None:
        return past, rough
    fresh = past.fresh | run.jump.any
    return Resumption(fresh & ~moved_on, jnp.where(fresh & moved_on, dt, past.dt)), rough & ~fresh


def _ending(ahead: Interval, end: Array, lands: Array) -> Interval:
    """The step to `end`, or to the end of what lies ahead. Only a landing is differentiated."""
    end = jnp.where(lands, ahead.end, with_derivative_of(end, ahead.start))
    return ahead._replace(end=end, size=end - ahead.start)


def _lost_time(system: System, run: Run[History], taken: Array) -> Array | None:
    if run.memory.lost_time is None:
        return None
    lost = system.norm(lax.stop_gradient(run.point.state.errors)) > LARGE_SHARE * run.peak
    return run.memory.lost_time + jnp.where(lost, taken, 0)


def _weighing(
    system: System, problem: Problem[Tolerance], run: Run[History], trial: Trial
) -> Callable[[Arrays], Array]:
    """The norm in this step's tolerances."""
    allowed = allowances(system, problem.control, _sizes(run.point.state.ys, trial.state.ys))
    units = [system.lanes.keep(1 / a) for a in allowed]
    return lambda parts: system.norm(
        [lax.abs(x) * u if jnp.iscomplexobj(x) else x * u for x, u in zip(parts, units)]
    )


def _scale_free_error(
    system: System, problem: Problem[Tolerance], run: Run[History], interval: Interval, trial: Trial
) -> Array:
    error = resolution.growth_error(system, problem, interval, trial, run.memory.leeways)
    if system.plan.event:
        error = at_least(error, resolution.gap_error(system, problem, run, interval, trial))
    if trial.strain is not None:
        error = at_least(error, trial.strain)
    if trial.strains is not None:
        strains = [abs(x) * leeway for x, leeway in zip(trial.strains, run.memory.leeways)]
        error = at_least(error, system.norm(strains))
    # They only ask for steps, and never fail a solve for want of shorter ones.
    return jnp.where(interval.size > _ROUGH_FLOOR * problem.control.dt_min, error, 0)


def _sizes(before: Arrays, after: Arrays) -> Arrays:
    return [lax.max(lax.abs(a), lax.abs(b)) for a, b in zip(before, after)]


def _bounded(problem: Problem[Tolerance], dt: Array, floor: Array) -> Array:
    return at_least(at_most(dt, problem.control.dt_max), floor)


def _step_factor(
    system: System, past: History, accept: Array, log_error: Array, trend: Array | None
) -> Array:
    """safety·error^(−I/k)·(previous error)^(P/k); after a rejection, safety·error^(−1/k)."""
    high = system.plan.stepper.order >= _HIGH_ORDER
    safety, integral, proportional = _HIGH_ORDER_GAINS if high else _GAINS
    order = system.plan.stepper.signal_model.order
    smoothed = proportional * past.log_error - integral * log_error
    log_factor = math.log2(safety) + jnp.where(accept, smoothed, -log_error) * (1 / order)
    if trend is not None:
        # Gustafsson's prediction, for steps that must keep shrinking, as before a front. Without it
        # every other one is rejected (Hairer and Wanner, Solving ODEs II, section IV.8).
        trend += (past.log_error - 2 * log_error) * (1 / order)
        log_factor = at_most(log_factor, jnp.where(accept, math.log2(safety) + trend, jnp.inf))
    most = jnp.where(past.may_grow, math.log2(_MOST_GROWTH), 0)
    return powers.exp2(at_most(at_least(log_factor, math.log2(_MOST_SHRINKING)), most))


def _moved_by_time_rounding(
    system: System, problem: Problem[Tolerance], run: Run[History], interval: Interval, trial: Trial
) -> Array:
    """How far y moves, in the user's tolerances, while t0 + elapsed stays one number."""
    before, after, tick = run.point.state.ys, trial.state.ys, _MEAN_ROUNDING * time_tick(problem)
    unscaled = problem.control._replace(scale=jnp.ones((), system.dtype))
    allowed = allowances(system, unscaled, _sizes(before, after))
    moves = in_tolerances(system, list(map(lax.sub, after, before)), allowed)
    return jnp.where(tick * interval.size > 0, moves * tick / interval.size, 0)
