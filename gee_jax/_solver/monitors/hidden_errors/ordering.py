"""Jumps so near each other that the exact solution may take them in the other order.

That is a doubt only if the order matters: if one of them ends the solve, or moves the other's event
function, or if the two together give another state.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, any_entry, look_up, select
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.core.state import Cursor
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors
from gee_jax._solver.jumps.events.crossings import would_end_solve
from gee_jax._solver.jumps.events.resets import on_sides, only, reset
from gee_jax._solver.jumps.events.values import (
    crosses_zero,
    evaluate_events,
    is_on_zero,
    rounding_noise,
)
from gee_jax._solver.jumps.impulses import after_impulse, impulse_after
from gee_jax._solver.jumps.state import JumpState
from gee_jax._solver.monitors.hidden_errors.instants import Instant
from gee_jax._solver.steppers.protocol import SteppedSystem

# In place of the number of an event function, this stands for the impulses at the next such time.
IMPULSE = -1
# A function that is this many of its errors from zero is no candidate for the other order.
_CLEAR = 10.0


def order_doubt(
    system: SteppedSystem,
    problem: Problem[Tolerance],
    before: JumpState,
    instant: Instant,
    first: Array,
    wanted: Array,
) -> Array:
    """The ratio of error to distance for the crossing nearest to a jump, if their order matters.

    The jump is that of the event function `first`, or an `IMPULSE`.
    """
    old_values = before.event_functions
    values, errors, rounding = instant.effects(partial(evaluate_events, system, problem))
    # A function may have crossed just before the instant, or be about to.
    may_cross = crosses_zero(system, old_values, 0 * old_values) | crosses_zero(
        system, values, 0 * values
    )
    may_cross &= ~is_on_zero(old_values) & ~system.events.steady & ~only(system, first)
    ratios = jnp.where(may_cross & (errors > 0), errors / abs(values), 0)
    second, ratio = jnp.argmax(ratios).astype(jnp.int32), ratios.max()
    needed = wanted & (_CLEAR * ratio > 1)

    def matters() -> Array:
        at_instant = partial(evaluate_events, system, problem, instant.time)
        margins = (
            rounding
            + rounding_noise(system, at_instant, instant.y)
            + system.epsilon * abs(old_values)
        )
        return _order_matters(system, problem, before, instant, jnp.stack([first, second]), margins)

    return jnp.where(needed & system.if_any(needed, matters, needed), ratio, 0)


def landing_doubt(
    system: SteppedSystem, problem: Problem[Any], old: Instant, new: Instant, own: Array
) -> Array:
    """The largest ratio of error to distance from zero for a function that a jump has moved.

    It is not known on which side such a function has landed. The jump's `own` are left out.
    """
    values, errors, rounding = new.effects(partial(evaluate_events, system, problem))
    noise = NOISE_ROUNDINGS * (rounding + system.epsilon * abs(values))
    moved = abs(values - evaluate_events(system, problem, old.time, old.y)) > errors + noise
    counts = moved & (abs(values) > rounding) & ~own & ~system.events.steady
    return jnp.where(counts, errors / abs(values), 0).max()


def _order_matters(
    system: SteppedSystem,
    problem: Problem[Tolerance],
    before: JumpState,
    instant: Instant,
    pair: Array,
    margins: Array,
) -> Array:
    time, events, (first, second) = instant.time, system.events, pair
    both, old_sides = only(system, first) | only(system, second), jnp.sign(before.event_functions)
    at = partial(evaluate_events, system, problem, time)
    # Both functions are put at zero, so that a reset can be shown either one as having crossed.
    start = on_sides(
        system, problem, time, instant.y, jnp.where(both, -jnp.sign(at(instant.y)), 0), margins
    )
    at_start = at(start)

    def jumped(last: Arrays, case: Any) -> tuple[Arrays, Any]:
        which, follows = case
        y, fired = select(follows, last, start), only(system, which)
        new = y
        if events.reset:
            near = both & (abs(at(y)) <= NOISE_ROUNDINGS * margins)
            sides = jnp.where(near, jnp.where(fired, -old_sides, old_sides), 0)
            placed = on_sides(system, problem, time, y, sides, margins)
            new = select(
                (fired & events.resets).any(), reset(system, problem, time, placed, fired), y
            )
        if before.next_impulse:
            new = select(
                which == IMPULSE,
                _after_all_impulses(system, problem, before.next_impulse, time, y),
                new,
            )
        moves_other = both & ~fired & (abs(at(new) - at_start) > NOISE_ROUNDINGS * margins)
        return new, (new, moves_other.any() & ~follows)

    cases = (jnp.stack([first, second, second, first]), jnp.array([False, True, False, True]))
    _, (results, moves_other) = lax.scan(jumped, start, cases)
    allowed = allowed_errors(system, problem.control.as_given(), [abs(x[1]) for x in results])
    differs = any_entry(abs(x[1] - x[3]) > most for x, most in zip(results, allowed))
    terminal = would_end_solve(system, before.crossings)
    ends = [(which != IMPULSE) & look_up(terminal, jnp.maximum(which, 0)) for which in pair]
    changes = [
        (which == IMPULSE) | of_function(events.resets, jnp.maximum(which, 0)) for which in pair
    ]
    return differs | moves_other.any() | (ends[0] & changes[1]) | (ends[1] & changes[0])


def _after_all_impulses(
    system: SteppedSystem, problem: Problem[Any], first: Cursor, time: Array, y: Arrays
) -> Arrays:
    """y after an impulse, and after all others at the same time."""
    schedule = problem.impulses
    assert schedule is not None

    def is_due(impulse: Cursor) -> Array:
        return (impulse.time <= first.time) & (impulse.slot < len(schedule.times))

    def apply(state: tuple[Cursor, Arrays]) -> tuple[Cursor, Arrays]:
        (impulse, y), due = state, is_due(state[0])
        return impulse_after(schedule, impulse, due), select(
            due, after_impulse(system, impulse, problem, time, y), y
        )

    return lax.while_loop(lambda state: system.lanes.vote(is_due(state[0])), apply, (first, y))[1]
