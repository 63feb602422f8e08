"""The start of a run, and one attempt at a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver import events, output
from gee_jax._solver.arrays import Array, Arrays, at_least, first_code, select, zeros_like
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece, Sample
from gee_jax._solver.run import RUNNING, Point, Run
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.system import System
from gee_jax._status import Code


def first_point(system: System, problem: Problem[Any]) -> Point:
    """y0, its error, and the slopes that the first step takes over."""
    state = Sample(system.split(problem.y0), system.split(problem.error0))
    zero = jnp.zeros((), system.dtype)
    reused = system.plan.stepper.start(system, problem, state, Interval(zero, zero, zero))
    if not system.plan.event:
        return Point(zero, state, reused, None)
    return Point(zero, state, reused, Piece(zero, zero, state, state, _straight(system, state)))


def _straight(system: System, state: Sample) -> list[Arrays]:
    """The coefficients of an interpolant that is a line."""
    return [zeros_like(state.ys)] * system.plan.stepper.coefficient_count


def begin(system: System, problem: Problem[Any]) -> Run[Any]:
    """A run before its first step."""
    plan, point = system.plan, first_point(system, problem)
    cursor = output.first_cursor(problem)
    problem, still = lax.stop_gradient((problem, point))
    peak, peak_error = (system.norm(parts) for parts in still.state)
    code = first_code((~jnp.isfinite(peak + peak_error), Code.BAD_Y0), otherwise=jnp.int32(RUNNING))
    zero = jnp.zeros((), jnp.int32)
    return Run(
        point,
        code=jnp.where(problem.fault != 0, problem.fault, code),
        steps=zero,
        rejected=zero,
        peak=peak,
        peak_error=peak_error,
        memory=plan.controller.start(system, problem, still),
        cursor=cursor,
        interpolated=zero if plan.interpolates else None,
        gaps=system.gaps(problem, still.time, still.state.ys) if plan.event else None,
    )


def _try_step(system: System, problem: Problem[Any], run: Run[Any]) -> tuple[Interval, Trial]:
    interval, point = system.plan.controller.propose(problem, run), run.point
    return interval, system.plan.stepper.step(system, problem, point.state, point.reused, interval)


def _piece(
    system: System, before: Sample, interval: Interval, trial: Trial, needed: Array
) -> Piece:
    """The step's interpolant, which has coefficients only where they are needed."""
    coefficients = []
    if system.plan.interpolates:
        # Lanes that have no need of it stay where f is known to be defined.
        short = interval._replace(size=jnp.where(needed, interval.size, 0))
        straight = _straight(system, before)
        coefficients = system.if_any(needed, lambda: trial.coefficients(short), straight)
    return Piece(interval.start, interval.end, before, trial.state, coefficients)


def _needs_piece(system: System, run: Run[Any], end: Array, crossed: Array) -> Array:
    needed = crossed | system.plan.dense
    return needed if run.cursor is None else needed | (run.cursor.time <= end)


def attempt(system: System, problem: Problem[Any], run: Run[Any]) -> tuple[Run[Any], Piece]:
    """Try one step, unless the run has ended. The piece is valid if the count of steps rose."""
    plan, keep, controller = system.plan, system.lanes.keep, system.plan.controller
    interval, trial = _try_step(system, problem, run)
    fixed, ends, state, reused = lax.stop_gradient((problem, interval, trial.state, trial.reused))
    peak, peak_error = (keep(system.norm(parts)) for parts in state)
    finite = lax.is_finite(sum(map(system.norm, reused), peak + peak_error))
    error = lax.stop_gradient(controller.measure(system, problem, run, interval, trial))
    crossed, gaps = events.watch(system, fixed, run.gaps, ends.end, state.ys)

    needed = run.running & finite & (error <= 1) & _needs_piece(system, run, ends.end, crossed)
    piece = _piece(system, run.point.state, interval, trial, needed)
    if piece.coefficients:
        finite &= ~needed | lax.is_finite(system.norm(piece.coefficients[0]))
    error = keep(jnp.where(finite, error, jnp.inf))
    verdict = controller.judge(system, fixed, run, ends, trial, error)

    event_step = run.point.event_step and select(crossed, piece, run.point.event_step)
    moved = run._replace(
        point=Point(interval.end, trial.state, trial.reused, event_step),
        steps=run.steps + 1,
        peak=at_least(run.peak, peak),
        peak_error=at_least(run.peak_error, peak_error),
        gaps=gaps,
    )
    code = first_code(
        (verdict.accept & crossed, Code.EVENT),
        (verdict.accept & verdict.arrived, Code.OK),
        (verdict.stuck & ~finite, Code.NOT_FINITE),
        (verdict.stuck, Code.STEP_UNDERFLOW),
        (run.attempts >= np.int32(plan.max_steps - 1), Code.MAX_STEPS),
        otherwise=run.code,
    )
    return select(run.running & verdict.accept, moved, run)._replace(
        code=lax.select(run.running, code, run.code),
        rejected=_counted(run.rejected, run.running & verdict.reject),
        memory=select(run.running, lax.stop_gradient(verdict.memory), run.memory),
        interpolated=None if run.interpolated is None else _counted(run.interpolated, needed),
    ), piece


def _counted(count: Array, happened: Array) -> Array:
    return lax.add(count, lax.convert_element_type(happened, count.dtype))


def replay(
    system: System, problem: Problem[Any], run: Run[Any], after: Run[Any]
) -> tuple[Point, Piece]:
    """The differentiable part of the attempt that led to `after`, if that accepted it.

    Decisions are read from `after`, since code compiled apart might round its way to others.
    """
    interval, trial = _try_step(system, problem, run)
    crossed = after.code == int(Code.EVENT)
    needed = (after.steps > run.steps) & _needs_piece(system, run, after.point.time, crossed)
    piece = _piece(system, run.point.state, interval, trial, needed)
    event_step = run.point.event_step and select(crossed, piece, zeros_like(piece))
    return Point(interval.end, trial.state, trial.reused, event_step), piece
