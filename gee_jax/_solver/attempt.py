"""The start of a run, and one attempt at a step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver import agenda, jumps, output
from gee_jax._solver.arrays import Array, Arrays, added, at_least, first_code, select, zeros_like
from gee_jax._solver.controllers.protocol import Verdict
from gee_jax._solver.derivatives import probe
from gee_jax._solver.events import locate, onward, search
from gee_jax._solver.passes.protocol import Step
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece, Sample, Taken
from gee_jax._solver.run import RUNNING, Point, Probe, Run
from gee_jax._solver.steppers.algebraic import is_inconsistent
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.switches.unlocated import crosses_a_jump
from gee_jax._solver.system import System
from gee_jax._status import Code


def _given(system: System, problem: Problem[Any]) -> Sample:
    return Sample(system.split(problem.y0), system.split(problem.error0))


def first_point(system: System, problem: Problem[Any]) -> Point:
    """y0, its error, and the slopes that the first step takes over."""
    given, zero = _given(system, problem), jnp.zeros((), system.dtype)
    state, reused = system.plan.stepper.start(system, problem, given, Interval(zero, zero, zero))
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
    given, code = _given(system, problem), jnp.int32(RUNNING)
    if problem.mass:
        code = first_code(
            (is_inconsistent(system, problem, given, still.state), Code.INCONSISTENT),
            otherwise=code,
        )
    size = system.norm(added(*given))
    code = first_code((~jnp.isfinite(size), Code.BAD_Y0), otherwise=code)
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
        lookout=search.first_lookout(system, problem, still) if plan.event else None,
        probe=probe.first_probe(system, problem, given),
        watch=plan.passes.first_watch(system, still),
        agenda=agenda.first_agenda(system, problem),
        jump=jumps.no_jump(system),
        tally=onward.first_tally(system),
        saved_until=still.time if plan.jumps and cursor else None,
        unlocated=zero if plan.watched else None,
    )


def _trial(system: System, problem: Problem[Any], run: Run[Any], interval: Interval) -> Trial:
    return system.plan.stepper.step(system, problem, run.point.state, run.point.reused, interval)


def _try_step(
    system: System, problem: Problem[Any], run: Run[Any], interval: Interval, bare: bool
) -> tuple[Trial, Probe | None, Array]:
    """The trial, the probe after it, and the larger of their errors."""
    trial, probed, error = None, None, None
    if run.probe:
        given = (problem, run, interval)
        trial, probed, error = probe.step(system, *(given if bare else lax.stop_gradient(given)))
    if trial is None or not bare:
        trial = _trial(system, problem, run, interval)
    own = lax.stop_gradient(system.plan.controller.measure(system, problem, run, interval, trial))
    return trial, probed, own if error is None else at_least(own, error)


def _piece(
    system: System, before: Sample, interval: Interval, trial: Trial, needed: Array
) -> Piece:
    """The step's interpolant, which has coefficients only where they are needed."""
    coefficients, compute = [], trial.coefficients
    if system.plan.interpolates and compute:
        # Lanes that have no need of it stay where f is known to be defined.
        short = interval._replace(size=jnp.where(needed, interval.size, 0))
        # A few stages in vain cost less than a wait for the host.
        coefficients = (
            compute(short)
            if system.lanes.waits
            else system.if_any(needed, lambda: compute(short), _straight(system, before))
        )
    return Piece(interval.start, interval.end, before, trial.state, coefficients)


def _needs_piece(system: System, run: Run[Any], end: Array) -> Array:
    always = jnp.array(bool(system.plan.event or system.plan.dense))
    return always if run.cursor is None else always | (run.cursor.time <= end)


def _propose(system: System, problem: Problem[Any], run: Run[Any]) -> Interval:
    interval = system.plan.controller.propose(problem, run, agenda.next_halt(system, problem, run))
    return agenda.with_remainders(problem, run, interval)


def _touches_a_switch(
    system: System, problem: Problem[Any], run: Run[Any], interval: Interval
) -> Array | None:
    if not (system.plan.switches and run.jump):
        return None
    return run.jump.switch | agenda.lands_on_switch(problem, run, interval.end)


def attempt(
    system: System, problem: Problem[Any], run: Run[Any], *, saves: bool = True
) -> tuple[Run[Any], Taken]:
    """Try one step, unless the run has ended. What was taken is valid if the count of steps rose.

    Unless it `saves` something, a run lets the probe's step serve as its own.
    """
    plan, keep = system.plan, system.lanes.keep
    interval = _propose(system, problem, run)
    trial, probed, error = _try_step(system, problem, run, interval, not (saves or plan.event))
    fixed, ends, still = lax.stop_gradient((problem, interval, trial.arrays))
    peak, peak_error = (keep(system.norm(parts)) for parts in still.state)
    finite = lax.is_finite(sum(map(system.norm, still.reused), peak + peak_error))

    needed = run.running & finite & (error <= 1) & _needs_piece(system, run, ends.end)
    piece = _piece(system, run.point.state, interval, trial, needed)
    seen, found = lax.stop_gradient(piece), None
    if seen.coefficients:
        finite &= ~needed | lax.is_finite(system.norm(seen.coefficients[0]))
    if run.lookout:
        ending = locate.would_end(system, run.tally)
        found = search.search(
            system, fixed, seen, lax.stop_gradient(run.lookout), needed & finite, ending
        )
    verdict = plan.controller.judge(
        system,
        fixed,
        run,
        ends,
        still._replace(stirring=trial.stirring),
        keep(jnp.where(finite, error, jnp.inf)),
    )
    accepted, crossed = run.running & verdict.accept, found.crossed if found else jnp.array(False)
    moved = run._replace(
        point=Point(interval.end, trial.state, trial.reused, piece if plan.event else None),
        steps=run.steps + 1,
        peak=at_least(run.peak, peak),
        peak_error=at_least(run.peak_error, peak_error),
        lookout=found and found.lookout,
        probe=probed,
        watch=plan.passes.watch(
            system,
            fixed,
            run.watch,
            Step(seen, still, found, _touches_a_switch(system, fixed, run, ends)),
        ),
    )
    if run.unlocated is not None:
        jumped = crosses_a_jump(system, fixed, ends, seen, accepted)
        moved = moved._replace(unlocated=_counted(run.unlocated, jumped))
    outcome = jumps.Outcome(moved, None, jnp.array(False), run.code)
    if plan.jumps:
        outcome = jumps.between_steps(system, problem, run, interval, piece, moved, found, accepted)
        crossed &= ~outcome.run.jump.goes_on  # type: ignore[union-attr]
    verdict = verdict._replace(arrived=verdict.arrived & ~outcome.unsettled)
    code = _code(system, problem, run, verdict, finite, crossed)
    if plan.jumps:
        code = jnp.where(accepted & (outcome.code != RUNNING), outcome.code, code)
    return select(accepted, outcome.run, run)._replace(
        code=lax.select(run.running, code, run.code),
        rejected=_counted(run.rejected, run.running & verdict.reject),
        memory=select(run.running, lax.stop_gradient(verdict.memory), run.memory),
        interpolated=None if run.interpolated is None else _counted(run.interpolated, needed),
        jump=select(run.running, outcome.run.jump, run.jump),
    ), Taken(piece, outcome.crossed)


def _code(
    system: System,
    problem: Problem[Any],
    run: Run[Any],
    verdict: Verdict[Any],
    finite: Array,
    crossed: Array,
) -> Array:
    limit = np.int32(system.plan.max_steps) if problem.probe is None else problem.probe.limit
    return first_code(
        (verdict.accept & crossed, Code.EVENT),
        (verdict.accept & verdict.arrived, Code.OK),
        (verdict.stuck & ~finite, Code.NOT_FINITE),
        (verdict.stuck, Code.STEP_UNDERFLOW),
        (verdict.stiff, Code.STIFF),
        (run.attempts >= limit - 1, Code.MAX_STEPS),
        otherwise=run.code,
    )


def _counted(count: Array, happened: Array) -> Array:
    return lax.add(count, lax.convert_element_type(happened, count.dtype))


def replay(
    system: System, problem: Problem[Any], run: Run[Any], after: Run[Any]
) -> tuple[Point, Taken]:
    """The differentiable part of the attempt that led to `after`, if that accepted it.

    Decisions are read from `after`, since code compiled apart might round its way to others.
    """
    interval = _propose(system, problem, run)
    trial = _trial(system, problem, run, interval)
    needed = (after.steps > run.steps) & _needs_piece(system, run, after.point.time)
    piece = _piece(system, run.point.state, interval, trial, needed)
    point = Point(interval.end, trial.state, trial.reused, piece if system.plan.event else None)
    if not system.plan.jumps:
        return point, Taken(piece, None)
    point, crossing = jumps.land(system, problem, run, interval, piece, point, after)
    return point, Taken(piece, crossing and crossing.record)
