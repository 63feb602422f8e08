"""What the jumps add to the result of a run: the event that ended it, and their counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, at_least, first_code, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point, Progress, Sample
from gee_jax._solver.jumps.events.crossings import doubt_at_the_end, would_end_solve
from gee_jax._solver.jumps.events.domain_edge import root_at_edge
from gee_jax._solver.jumps.events.location import AtEvent, locate_terminal_event
from gee_jax._solver.jumps.events.roots import Root, first_root
from gee_jax._solver.jumps.projection import on_equations_at
from gee_jax._solver.jumps.state import JumpState
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code


class JumpSummary(NamedTuple):
    """What a run's report says about its jumps.

    Attributes:
        code: The run's status, once an event at the edge of f's domain has been looked for.
        event: The index of the event function that ended the run, or -1.
        evals: The calls of f that events needed.
        unlocated: 1 if f had too many switches to land on them all, and otherwise 0.
    """

    code: Array
    event: Array
    evals: Array
    unlocated: Array


def terminal_root(
    system: SteppedSystem, problem: Problem[Any], end: Progress, state: JumpState
) -> Root | None:
    """The root of the event that ended a run; None for a model without events."""
    problem, piece, values = lax.stop_gradient((problem, end.point.last_step, state.event_values))
    if piece is None or values is None:
        return None
    crossed, terminal = end.code == int(Code.EVENT), would_end_solve(system, state.crossings)
    # If every crossing is terminal, the loop has only bracketed it, which keeps the steps cheap.
    root = state.last and state.last.root
    root = root or first_root(system, problem, piece, values, crossed, terminal)
    at_edge = root_at_edge(system, problem, end.code, piece, terminal)
    return select(crossed & root.happened, root, at_edge)


def final_state(
    system: SteppedSystem, problem: Problem[Any], point: Point, root: Root | None
) -> tuple[Array, Sample, AtEvent | None]:
    """The time and the state at the last point, or at the root if that has happened."""
    at_t1 = (point.time >= problem.span) & (root is None or ~root.happened)
    last = on_equations_at(
        system,
        problem,
        problem.t1,
        point.state,
        point.time - problem.time_resolution(point.time),
        at_t1,
    )
    if point.last_step is None or root is None:
        return point.time, last, None
    time, state, at_event = locate_terminal_event(system, problem, point.last_step, root)
    return *select(root.happened, (time, state), (point.time, last)), at_event


def summarise_jumps(
    system: SteppedSystem, problem: Problem[Any], code: Array, state: JumpState, root: Root | None
) -> JumpSummary:
    """The summary of a run whose loop ended with this code."""
    event, evals, unlocated = jnp.int32(-1), state.crossing_count, jnp.int32(0)
    if root:
        code = first_code(
            (root.happened, Code.EVENT),
            ((code == int(Code.OK)) & problem.is_endless, Code.NO_EVENT),
            otherwise=code,
        )
        event = jnp.where(root.happened, root.which, event)
        # The events need the slope at t0 unless the stepper has it, and one more at the edge.
        evals += int(not system.method.costs.start) + root.at_edge.astype(jnp.int32)
    if state.next_switch:
        unlocated = state.next_switch.abandoned.astype(jnp.int32)
    return JumpSummary(code, event, evals, unlocated)


def ordering_doubt(
    system: SteppedSystem, problem: Problem[Any], end: Progress, state: JumpState
) -> Array:
    """About 1 or more if a crossing may truly lie on the other side of a saved time or of t1."""
    if not (state.crossings and state.event_values):
        return jnp.zeros((), system.dtype)
    at_t1 = doubt_at_the_end(system, problem, end.point, state.event_values)
    return at_least(state.crossings.doubt, jnp.where(end.code == int(Code.OK), at_t1, 0))
