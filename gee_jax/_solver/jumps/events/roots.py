"""Which event function crosses first within a bracket, and where, found by bisection."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece
from gee_jax._solver.jumps.events.values import EventValues, crosses_zero, evaluate_on_piece
from gee_jax._solver.steppers.protocol import SteppedSystem


class Root(NamedTuple):
    """A zero of an event function within a step.

    Attributes:
        happened: Whether there is one. If not, the other fields mean nothing.
        which: Which of the event functions it belongs to.
        fraction: How far through the step it lies.
        at_edge: Whether it lies at the edge of f's domain, which no step can cross.
        companion_first: Whether y + ε has reached that edge, and y has not.
        was_pending: Whether the event was pending. Its time is then the step's, and no root.
    """

    happened: Array
    which: Array
    fraction: Array
    at_edge: Array
    companion_first: Array
    was_pending: Array


def no_root(fraction: Array) -> Root:
    """A root that has not happened."""
    no = jnp.array(False)
    return Root(no, jnp.int32(0), fraction, no, no, no)


def first_root(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    bracket: EventValues,
    wanted: Array,
    terminal: Array,
) -> Root:
    """An event that is pending, or else the crossing that the search of a step has bracketed."""
    none, crossed = no_root(jnp.ones_like(piece.end)), wanted & (bracket.low < 1)
    root = system.if_any(crossed, lambda: _bisect(system, problem, piece, bracket, terminal), none)
    root = root._replace(happened=crossed)
    if bracket.pending is None:
        return root
    pending, index = wanted & bracket.pending.any(), jnp.argmax(bracket.pending).astype(jnp.int32)
    return select(pending, none._replace(happened=pending, which=index, was_pending=pending), root)


def _bisect(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    bracket: EventValues,
    terminal: Array,
) -> Root:
    """The first crossing in the bracket, down to the last bit of its fraction."""
    # If several functions cross at once, those that neither reset nor end the solve come first.
    resets, ends = system.events.resets.astype(np.int32), terminal.astype(jnp.int32)
    priorities = 3 - resets - ends * system.model.has_jumps

    def root_up_to(fraction: Array) -> Root:
        values = evaluate_on_piece(system, problem, piece, fraction)
        crossed = crosses_zero(system, bracket.values, values)
        index = jnp.argmax(jnp.where(crossed, priorities, 0)).astype(jnp.int32)
        return no_root(fraction)._replace(happened=crossed.any(), which=index)

    def halve(_: int, ends: tuple[Array, Root]) -> tuple[Array, Root]:
        low, high = ends
        middle = root_up_to((low + high.fraction) / 2)
        return select(middle.happened, (low, middle), (middle.fraction, high))

    bits = jnp.finfo(system.dtype).nmant + 1
    return lax.fori_loop(0, bits, halve, (bracket.low, root_up_to(bracket.high)))[1]
