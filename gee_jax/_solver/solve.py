"""A solve, in the three phases of a pass: open it, advance until the run ends, and close it.

`solve` takes all lanes through these phases together. A back end may instead give a lane its next
trajectory as soon as it has closed the last one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, select
from gee_jax._solver.core.lanes import Lanes
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.finish import finish
from gee_jax._solver.loop import attempt, begin
from gee_jax._solver.output import saving
from gee_jax._solver.output.results import Outputs, Records
from gee_jax._solver.passes.protocol import Passes, Review, SinglePass
from gee_jax._solver.passes.verified import Verified
from gee_jax._solver.plan import Plan, Solver
from gee_jax._solver.run import Run


class Pass(NamedTuple):
    """A run, and what it has saved."""

    run: Run
    records: Records


def passes_of(plan: Plan) -> Passes[Any]:
    """The rule that decides whether a pass is repeated."""
    return Verified() if plan.verified else SinglePass()


def solve(solver: Solver, problem: Problem[Any]) -> Outputs:
    """Solve the problems of all lanes."""
    plan, lanes = solver.plan, solver.lanes
    retakes_steps = lanes.waits_for_host and plan.saving.times > saving.saves_at_once(plan)
    length = None if retakes_steps else plan.step_count and min(plan.step_count, plan.max_steps)

    def step(some: Lanes, problem: Problem[Any], state: Pass) -> Pass:
        return advance(solver if some is lanes else Solver(plan, some), problem, state)

    def another_pass(last: Review[Any]) -> Review[Any]:
        adjusted, state = open_passes(solver, problem, last)
        last = last if last.history is None else lanes.parked(last)
        state = lanes.run_to_end(lambda state: state.run.running, step, adjusted, state, length)
        return close_passes(solver, problem, last, state)

    start = first_review(solver, problem)
    if start.history is None:
        return another_pass(start).outputs
    return lax.while_loop(lambda last: lanes.any(last.again), another_pass, start).outputs


def open_pass(solver: Solver, problem: Problem[Any], wanted: Array) -> Pass:
    """One trajectory's pass before its first step. If it is not wanted, it has ended already."""
    run = begin(solver, problem)
    run = run.with_progress(code=jnp.where(wanted, run.progress.code, 0))
    return Pass(run, saving.first_records(solver, problem))


def advance(solver: Solver, problem: Problem[Any], state: Pass) -> Pass:
    """Make one attempt in all lanes, and save what it has passed."""
    after, taken = solver.lanes.map(partial(attempt, solver))(problem, state.run)
    return Pass(*saving.record(solver, problem, state.run, after, taken, state.records))


def close_pass(solver: Solver, problem: Problem[Any], history: Any, state: Pass) -> Review[Any]:
    """One trajectory's outputs after a pass, and whether it needs another."""
    passes = passes_of(solver.plan)
    outputs, diagnosis = finish(solver, passes.adjust(problem, history), *state)
    return passes.review(solver, problem, history, state.run.progress, outputs, diagnosis)


def first_review(solver: Solver, problem: Problem[Any]) -> Review[Any]:
    """In all lanes, the review before any pass."""
    return solver.lanes.map(partial(passes_of(solver.plan).first, solver))(problem)


def open_passes(
    solver: Solver, problem: Problem[Any], last: Review[Any]
) -> tuple[Problem[Any], Pass]:
    """In all lanes, the problem of the next pass, and the start of that pass."""
    adjusted = passes_of(solver.plan).adjust(problem, last.history)
    return adjusted, solver.lanes.map(partial(open_pass, solver))(adjusted, last.again)


def close_passes(
    solver: Solver, problem: Problem[Any], last: Review[Any], state: Pass
) -> Review[Any]:
    """In all lanes, the review after a pass. A lane that did not want the pass keeps its last."""
    review = solver.lanes.map(partial(close_pass, solver))(problem, last.history, state)
    return review if last.history is None else solver.lanes.map(select)(last.again, review, last)
