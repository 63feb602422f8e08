"""A solve, in the three phases of a pass: open, advance until the run ends, and close.

`solve` takes all lanes through them together. A back end may instead give a lane its next
trajectory as soon as it has closed the last.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver import output
from gee_jax._solver.arrays import Array, select
from gee_jax._solver.attempt import attempt, begin
from gee_jax._solver.finish import finish
from gee_jax._solver.passes.protocol import Review
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Outputs, Records
from gee_jax._solver.run import Run
from gee_jax._solver.system import System


class Pass(NamedTuple):
    """A run, and what it has saved."""

    run: Run[Any]
    records: Records


def open_pass(system: System, problem: Problem[Any], wanted: Array) -> Pass:
    """One trajectory's pass before its first step. If it is not wanted, it has ended already."""
    run = begin(system, problem)
    run = run._replace(code=jnp.where(wanted, run.code, 0))
    return Pass(run, output.first_records(system, problem))


def advance(system: System, problem: Problem[Any], state: Pass) -> Pass:
    """One attempt in all lanes."""
    after, taken = system.lanes.map(partial(attempt, system))(problem, state.run)
    return Pass(*output.record(system, problem, state.run, after, taken, state.records))


def close_pass(system: System, problem: Problem[Any], history: Any, state: Pass) -> Review[Any]:
    """One trajectory's outputs after a pass, and whether it needs another."""
    passes = system.plan.passes
    outputs = finish(system, passes.adjust(problem, history), *state)
    return passes.review(system, problem, history, state.run, outputs)


def first_review(system: System, problem: Problem[Any]) -> Review[Any]:
    """In all lanes, the review before any pass."""
    return system.lanes.map(partial(system.plan.passes.first, system))(problem)


def open_passes(
    system: System, problem: Problem[Any], last: Review[Any]
) -> tuple[Problem[Any], Pass]:
    """In all lanes, the next pass's problem, and its start."""
    adjusted = system.plan.passes.adjust(problem, last.history)
    return adjusted, system.lanes.map(partial(open_pass, system))(adjusted, last.again)


def close_passes(
    system: System, problem: Problem[Any], last: Review[Any], state: Pass
) -> Review[Any]:
    """In all lanes, the review after a pass. One that did not want it keeps its last."""
    review = system.lanes.map(partial(close_pass, system))(problem, last.history, state)
    return review if last.history is None else system.lanes.map(select)(last.again, review, last)


def solve(system: System, problem: Problem[Any]) -> Outputs:
    """The outputs of all lanes."""
    plan, lanes = system.plan, system.lanes
    repeats = lanes.waits and plan.save_times > output.saves_at_once(plan)
    length = None if repeats else plan.count and min(plan.count, plan.max_steps)

    def another_pass(last: Review[Any]) -> Review[Any]:
        adjusted, state = open_passes(system, problem, last)
        last = last if last.history is None else lanes.parked(last)
        state = lanes.time_loop(
            lambda state: lanes.any(state.run.running),
            partial(advance, system, adjusted),
            state,
            length,
        )
        return close_passes(system, problem, last, state)

    start = first_review(system, problem)
    if start.history is None:
        return another_pass(start).outputs
    return lax.while_loop(lambda last: lanes.any(last.again), another_pass, start).outputs
