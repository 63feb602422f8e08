"""From the last state of a run to its outputs."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, first_code, select
from gee_jax._solver.derivatives.probe import advised_scale
from gee_jax._solver.events import locate, search
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Advice, End, Outputs, Records, Report
from gee_jax._solver.run import Point, Root, Run
from gee_jax._solver.system import System
from gee_jax._status import Code


def end_of(system: System, problem: Problem[Any], point: Point, root: Root | None) -> End:
    """The time and state at the end, or at the event."""
    time, state, crossing = point.time, point.state, None
    if point.last_step is not None and root is not None:
        at, there, crossing = locate.locate(system, problem, point.last_step, root)
        time, state = select(root.happened, (at, there), (time, state))
    return End(time, system.observe(problem, time, state), crossing)


def _advice(system: System, problem: Problem[Any], run: Run[Any]) -> Advice:
    scale = advised_scale(run.probe) if run.probe else jnp.ones((), system.dtype)
    return Advice(problem.control.seed_atol, scale)


def _unlocated(run: Run[Any]) -> Array:
    count = jnp.int32(0) if run.unlocated is None else run.unlocated
    switch = run.agenda and run.agenda.switch
    return count + switch.abandoned.astype(jnp.int32) if switch else count


def finish(system: System, problem: Problem[Any], run: Run[Any], records: Records) -> Outputs:
    """The outputs of one pass."""
    root = locate.last_root(system, problem, run)
    end = end_of(system, problem, run.point, root)
    problem, run = lax.stop_gradient((problem, run))
    if root:
        run = run._replace(code=jnp.where(root.happened, int(Code.EVENT), run.code))
    if system.plan.event:
        run = run._replace(
            code=first_code(
                ((run.code == int(Code.OK)) & problem.is_endless, Code.NO_EVENT), otherwise=run.code
            )
        )
    diagnosis = system.plan.controller.diagnose(system, problem, run)
    costs = system.plan.stepper.costs
    evals = diagnosis.evals + costs.start + run.attempts * costs.step
    if run.interpolated is not None:
        evals += run.interpolated * costs.interpolant
    if root:
        evals += search.starting_evals(system) + root.at_edge.astype(jnp.int32)
    crossings = run.tally.total if run.tally else jnp.int32(0)
    evals += crossings
    none = jnp.int32(-1)
    report = Report(
        code=diagnosis.code,
        event=jnp.where(root.happened, root.event, none) if root else none,
        # An empty span takes a step of length zero, which gives it its derivative by t1.
        steps=jnp.where(problem.span > 0, run.steps, 0),
        rejected=run.rejected,
        evals=evals,
        passes=jnp.int32(1),
        last_steps=run.steps,
        last_attempts=run.attempts,
        last_evals=evals,
        crossings=crossings,
        unlocated=_unlocated(run),
        held_back=jnp.asarray(diagnosis.held_back),
        **dict(zip(("scale", "refinement", "dt_max"), diagnosis.settings)),
        advice=_advice(system, problem, run) if system.plan.advises else None,
    )
    return Outputs(end, records, report)
