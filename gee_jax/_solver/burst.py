"""Runs of equal steps with no output between them, which need none of an attempt's bookkeeping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, norm, select
from gee_jax._solver.controllers.fixed import Fixed, Spacing
from gee_jax._solver.plan import Plan
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.run import Point, Run
from gee_jax._solver.system import System

# Long enough to make the one attempt between bursts negligible, and short enough that a burst in
# which a lane fails wastes little.
LONGEST = 256


class Burst(NamedTuple):
    """The run after `steps` steps; or as it was, if it ceased to be finite at an unknown one."""

    run: Run[None]
    steps: Array
    failed: Array


class _Flight(NamedTuple):
    state: Sample
    reused: list[Arrays]
    peaks: tuple[Array, Array]


def can_burst(plan: Plan) -> bool:
    """Whether the plan's steps are equal, and nothing looks at them."""
    return plan.controller == Fixed() and not (
        plan.interpolates or plan.slots or plan.jumps or plan.watched
    )


def burst(system: System, problem: Problem[Spacing], run: Run[None], longest: Array) -> Burst:
    """As many steps as all running lanes have before their last, which is left to an attempt."""
    dt, left = problem.control.dt, jnp.minimum(problem.control.n, system.plan.max_steps) - run.steps
    assert dt is not None
    count = -system.lanes.most(-jnp.where(run.running, jnp.minimum(left - 1, longest), longest))

    def time_after(done: Array) -> Array:
        return (run.steps + done).astype(system.dtype) * dt

    def step(done: Array, now: _Flight) -> _Flight:
        interval = Interval(time_after(done), time_after(done + 1), dt)
        trial = system.plan.stepper.step(system, problem, now.state, now.reused, interval)
        ys, errors = (norm([peak, *x], system.dtype) for peak, x in zip(now.peaks, trial.state))
        return _Flight(trial.state, trial.reused, (ys, errors))

    start = _Flight(run.point.state, run.point.reused, (run.peak, run.peak_error))
    state, reused, (peak, peak_error) = lax.fori_loop(jnp.int32(0), count, step, start)
    point, finite = Point(time_after(count), state, reused, None), lax.is_finite(peak + peak_error)
    moved = run._replace(point=point, steps=run.steps + count, peak=peak, peak_error=peak_error)
    return Burst(select(run.running & finite, moved, run), count, run.running & ~finite)
