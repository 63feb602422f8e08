"""Which event function crosses first within a bracket, and where, found by bisection."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, look_up, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece
from gee_jax._solver.jumps.events.values import (
    EventValues,
    crosses_zero,
    evaluate_events,
    evaluate_levels,
    evaluate_on_piece,
)
from gee_jax._solver.steppers.protocol import SteppedSystem


class Tie(NamedTuple):
    """The functions that cross at the same instant as a root's own, which is among them.

    Attributes:
        members: Which they are.
        fired: Those that this crossing's reset is for. None are, if an earlier reset has served it.
        sides: For each function at zero, the side on which that reset must find it; otherwise 0.
        margins: How far on that side it is put.
        time_error: The error of the instant's time, for a root that `was_pending`.
    """

    members: Array
    fired: Array
    sides: Array
    margins: Array
    time_error: Array


class Root(NamedTuple):
    """A zero of an event function within a step.

    Attributes:
        happened: Whether there is one. If not, the other fields mean nothing.
        which: Which of the event functions it belongs to.
        fraction: How far through the step it lies.
        at_edge: Whether it lies at the edge of f's domain, which no step can cross.
        companion_first: Whether y + ε has reached that edge, and y has not.
        was_pending: Whether its time is that of the jump before it, and no root of its own.
        level: If the function jumps across zero, the level that marks the jump; otherwise -1.
        tie: The other functions that cross here. Like `level`, it is None if a model has no such.
    """

    happened: Array
    which: Array
    fraction: Array
    at_edge: Array
    companion_first: Array
    was_pending: Array
    level: Array | None
    tie: Tie | None


def no_root(system: SteppedSystem, fraction: Array) -> Root:
    """A root that has not happened."""
    no, none = jnp.array(False), jnp.zeros(len(system.events.owners), bool)
    level = jnp.int32(-1) if system.model.event_levels else None
    zeros = none.astype(system.dtype)
    tie = Tie(none, none, zeros, zeros, jnp.zeros_like(fraction))
    return Root(
        no, jnp.int32(0), fraction, no, no, no, level, tie if system.model.has_ties else None
    )


def first_in_order(system: SteppedSystem, crossed: Array, terminal: Array) -> Array:
    """Which of some functions that cross at one instant occurs first; see `landing.py`."""
    only_recorded = ~(system.events.resets | terminal) & system.model.has_jumps
    ranks = 2 + only_recorded.astype(jnp.int32) - system.events.steady.astype(np.int32)
    return jnp.argmax(jnp.where(crossed, ranks, 0)).astype(jnp.int32)


def root_function(
    system: SteppedSystem, problem: Problem[Any], root: Root, elapsed: Array, y: Arrays
) -> Array:
    """The function that is smooth at a root, and zero there: the event's own, or a level."""
    value, switches = (
        evaluate_events(system, problem, elapsed, y)[root.which],
        system.model.event_levels,
    )
    if root.level is None or switches is None:
        return value
    offsets = switches.offsets(evaluate_levels(system, problem, elapsed, y))
    return jnp.where(root.level < 0, value, offsets[jnp.maximum(root.level, 0)])


def first_root(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    bracket: EventValues,
    wanted: Array,
    terminal: Array,
    crossing: Array | None = None,
) -> Root:
    """An event that is pending, or else the crossing that the search of a step has bracketed.

    `crossing` says which functions cross in the bracket, if the search has just been made.
    """
    none = no_root(system, jnp.zeros_like(piece.end))
    crossed = wanted & (bracket.low < 1) & ~bracket.any_pending
    root = system.if_any(
        crossed, lambda: _bisect(system, problem, piece, bracket, terminal, crossing), none
    )
    root = root._replace(happened=crossed)
    if bracket.pending is None:
        return root
    pending, which = wanted & bracket.any_pending, first_in_order(system, bracket.pending, terminal)
    waiting = none._replace(happened=pending, which=which, was_pending=pending)
    if (queue := bracket.queue) and none.tie:
        tie = none.tie._replace(members=bracket.pending, time_error=queue.time_error)
        waiting = waiting._replace(was_pending=~look_up(queue.on_root, which), tie=tie)
    return select(pending, waiting, root)


def _bisect(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    bracket: EventValues,
    terminal: Array,
    crossing: Array | None,
) -> Root:
    """The first crossing in the bracket, down to the last bit of its fraction."""

    if bracket.jumped is not None:
        beyond = evaluate_on_piece(system, problem, piece, bracket.high)

    def crossed_at(fraction: Array) -> Array:
        values = evaluate_on_piece(system, problem, piece, fraction)
        crossed = crosses_zero(system, bracket.values, values)
        if bracket.jumped is not None:
            keeps_sign = bracket.jumped & (jnp.sign(beyond) == jnp.sign(bracket.values))
            has_jumped = abs(values - beyond) < abs(values - bracket.values)
            crossed = jnp.where(keeps_sign | (bracket.jumped & (beyond == 0)), has_jumped, crossed)
        # Another function may be on the wrong side of zero by rounding.
        return crossed if crossing is None else crossed & crossing

    def halve(_: int, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, crossed = ends
        middle = (low + high) / 2
        there = crossed_at(middle)
        return select(there.any(), (low, middle, there), (middle, high, crossed))

    start = (bracket.low, bracket.high, crossed_at(bracket.high) if crossing is None else crossing)
    _, fraction, crossed = lax.fori_loop(0, jnp.finfo(system.dtype).nmant + 1, halve, start)
    root = no_root(system, fraction)._replace(which=first_in_order(system, crossed, terminal))
    if root.tie:
        root = root._replace(tie=root.tie._replace(members=crossed))
    if bracket.jumped is None:
        return root
    return root._replace(
        level=jnp.where(
            (bracket.jumped & crossed).any(), _nearest_level(system, problem, piece, fraction), -1
        )
    )


def _nearest_level(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, fraction: Array
) -> Array:
    """The level that switches nearest in time to a fraction of the step."""
    switches = system.model.event_levels
    assert switches is not None

    def offsets(fraction: Array) -> Array:
        y = system.stepper.interpolate(piece, fraction).ys
        return switches.offsets(evaluate_levels(system, problem, piece.time_at(fraction), y))

    values, rates = jax.jvp(offsets, (fraction,), (jnp.ones_like(fraction),))
    return jnp.argmin(jnp.nan_to_num(abs(values / rates), nan=jnp.inf)).astype(jnp.int32)
