"""Many equal steps in a row, which need none of an attempt's bookkeeping if nothing reads them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, norm, select
from gee_jax._solver.controllers.fixed import Fixed, Spacing
from gee_jax._solver.controllers.protocol import LocalError
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.monitors.protocol import Step
from gee_jax._solver.plan import Plan, Solver
from gee_jax._solver.run import Run
from gee_jax._solver.steppers.protocol import Start

# Long enough to make the one attempt between bursts negligible, and short enough that a burst in
# which a lane fails wastes little.
LONGEST = 256


class Burst(NamedTuple):
    """The result of a burst.

    Attributes:
        run: The run after the burst, or before it if it failed.
        steps: How many steps the burst had.
        failed: Whether the state ceased to be finite at one of those steps.
    """

    run: Run
    steps: Array
    failed: Array


def can_burst(plan: Plan) -> bool:
    """Whether the plan's steps are equal, and nothing looks at them."""
    watched = not all(monitor.allows_bursts for monitor in plan.monitors)
    read = plan.interpolates or plan.saving.slots or plan.model.has_jumps or watched
    return plan.controller == Fixed() and not read


def burst(solver: Solver, problem: Problem[Spacing], run: Run, longest: Array) -> Burst:
    """Take as many steps as all running lanes have before their last, and at most `longest`."""
    dt, left = problem.control.dt, jnp.minimum(problem.control.n, solver.max_steps) - run.steps
    assert dt is not None
    count = -solver.lanes.max(-jnp.where(run.running, jnp.minimum(left - 1, longest), longest))

    def time_after(done: Array) -> Array:
        return (run.steps + done).astype(solver.dtype) * dt

    def step(done: Array, now: Run) -> Run:
        start = now.progress._replace(steps=run.steps + done)
        interval, point = Interval(time_after(done), time_after(done + 1), dt), start.point
        trial, _ = solver.stepper.step(solver, problem, Start(point.state, point.reused), interval)
        seen = Step(start, run.jumps, interval, trial, None, LocalError(0 * dt, None))
        peaks = zip((start.peak, start.peak_error), trial.state)
        peak, peak_error = (norm([peak, *parts], solver.dtype) for peak, parts in peaks)
        point = point._replace(state=trial.state, reused=trial.reused)
        now = now._replace(monitors=solver.monitors.update_in_burst(problem, now.monitors, seen))
        return now.with_progress(point=point, peak=peak, peak_error=peak_error)

    moved = lax.fori_loop(jnp.int32(0), count, step, run)
    point = moved.point._replace(time=time_after(count))
    finite = lax.is_finite(moved.progress.peak + moved.progress.peak_error)
    moved = moved.with_progress(point=point, steps=run.steps + count)
    return Burst(select(run.running & finite, moved, run), count, run.running & ~finite)
