"""From the last state of a run to the outputs of its pass."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import at_most
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.jumps.ending import final_state, summarise_jumps, terminal_root
from gee_jax._solver.jumps.events.roots import Root
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun
from gee_jax._solver.output.results import End, Outputs, PassSettings, Records, Report
from gee_jax._solver.plan import Solver
from gee_jax._solver.run import Run


def end_of(solver: Solver, problem: Problem[Any], point: Point, root: Root | None) -> End:
    """The time and what is saved at the last point, or at the event that ended the run."""
    time, state, at_event = final_state(solver, problem, point, root)
    return End(time, solver.observe(problem, time, state), at_event)


def finish(
    solver: Solver, problem: Problem[Any], run: Run, records: Records
) -> tuple[Outputs, Diagnosis]:
    """The outputs of one pass, and what its monitors have found."""
    root = terminal_root(solver, problem, run.progress, run.jumps)
    end = end_of(solver, problem, run.point, root)
    problem, run = lax.stop_gradient((problem, run))
    jumps = summarise_jumps(solver, problem, run.progress.code, run.jumps, root)
    progress = run.progress._replace(code=jumps.code)
    ended = EndedRun(progress, run.jumps, solver.controller.next_step(run.controller))
    diagnosis = solver.monitors.diagnose(problem, run.monitors, ended)
    if diagnosis.failed_at is not None:
        end = end._replace(time=at_most(end.time, diagnosis.failed_at))

    costs = solver.method.costs
    evals = costs.start + progress.attempts * costs.step + jumps.evals + diagnosis.evals
    evals += solver.controller.starting_evals(solver, problem)
    if run.interpolants is not None:
        evals += run.interpolants * costs.interpolant
    settings = None
    if solver.plan.saving.settings:
        control, probe_scale = problem.control, jnp.asarray(diagnosis.probe_scale, solver.dtype)
        settings = PassSettings(
            control.scale, control.refinement, control.dt_max, control.pass_atol, probe_scale
        )
    report = Report(
        code=diagnosis.code,
        event=jumps.event,
        # An empty span takes a step of length zero, which gives it its derivative by t1.
        steps=jnp.where(problem.span > 0, progress.steps, 0),
        rejected=progress.rejected,
        evals=evals,
        passes=jnp.int32(1),
        last_steps=progress.steps,
        last_attempts=progress.attempts,
        last_evals=evals,
        held_back=jnp.asarray(diagnosis.held_back),
        crossings=run.jumps.crossing_count,
        unlocated=jumps.unlocated + diagnosis.unlocated,
        coincidences=jnp.asarray(diagnosis.coincidences) if solver.model.has_coincidences else None,
        settings=settings,
    )
    return Outputs(end, records, report), diagnosis
