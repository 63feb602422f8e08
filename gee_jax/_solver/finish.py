"""From the last state of a run to its outputs."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver import events
from gee_jax._solver.arrays import Array, select
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import End, Outputs, Records, Report
from gee_jax._solver.run import Point, Run
from gee_jax._solver.system import System
from gee_jax._status import Code


def end_of(
    system: System, problem: Problem[Any], point: Point, code: Array, root: events.Root | None
) -> End:
    """The time and state at the end, or at the event."""
    time, state, crossing = point.time, point.state, None
    if point.event_step is not None and root is not None:
        at, there, crossing = events.locate(system, problem, point.event_step, root)
        time, state = select(code == int(Code.EVENT), (at, there), (time, state))
    return End(time, system.observe(problem, time, state), crossing)


def finish(system: System, problem: Problem[Any], run: Run[Any], records: Records) -> Outputs:
    """The outputs of one pass."""
    root = events.first_root(system, problem, run)
    end = end_of(system, problem, run.point, run.code, root)
    problem, run = lax.stop_gradient((problem, run))
    diagnosis = system.plan.controller.diagnose(system, problem, run)
    costs = system.plan.stepper.costs
    evals = diagnosis.evals + costs.start + run.attempts * costs.step
    if run.interpolated is not None:
        evals += run.interpolated * costs.interpolant
    none = jnp.int32(-1)
    report = Report(
        code=diagnosis.code,
        event=jnp.where(run.code == int(Code.EVENT), root.event, none) if root else none,
        # An empty span takes a step of length zero, which gives it its derivative by t1.
        steps=jnp.where(problem.span > 0, run.steps, 0),
        rejected=run.rejected,
        evals=evals,
        passes=jnp.int32(1),
        last_steps=run.steps,
        last_attempts=run.attempts,
        last_evals=evals,
        scale=diagnosis.scale,
        dt_max=diagnosis.dt_max,
    )
    return Outputs(end, records, report)
