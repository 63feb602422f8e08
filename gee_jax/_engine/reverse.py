"""Reverse-mode differentiation of the time loop, from checkpoints.

A stack of checkpoints has a size that grows with the logarithm of `max_steps`. A short solve fits
on it whole. A longer one is spread over a third of the free slots, and each stretch is solved again
when its turn comes. One compiled loop does all of this solving, so the steps always come out alike.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine.attempt import Lane, attempt, begin
from gee_jax._engine.plan import Array
from gee_jax._engine.system import Frame, System
from gee_jax._engine.tuning import bytes_of

_SLOTS_PER_DOUBLING = 6
_LARGE_LANE_BYTES = 1 << 20
_UNKNOWN = 2**31 - 2


class _Stack(NamedTuple):
    """Slot i holds the lanes after `attempts[i]` attempts. The slot above `top` is scratch."""

    lanes: Lane
    attempts: Array
    top: Array

    def read(self) -> tuple[Lane, Array]:
        def slot(a: Array) -> Array:
            return lax.dynamic_index_in_dim(a, self.top, 0, False, allow_negative_indices=False)

        return jax.tree.map(slot, (self.lanes, self.attempts))

    def push(self, lane: Lane, attempts: Array, keep: Array) -> "_Stack":
        def write(a: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                a, value, self.top + 1, 0, allow_negative_indices=False
            )

        written = jax.tree.map(write, self.lanes, lane)
        return _Stack(written, write(self.attempts, attempts), self.top + keep.astype(jnp.int32))


def _new_stack(system: System, lane: Lane) -> _Stack:
    per_doubling = _SLOTS_PER_DOUBLING // (1 if bytes_of(lane) < _LARGE_LANE_BYTES else 2)
    most = system.plan.max_steps
    slots = 3 + min(most, math.ceil(per_doubling * math.log2(most + 1)))
    copies = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots, *a.shape)), lane)
    return _Stack(copies, jnp.zeros(slots, jnp.int32), jnp.int32(0))


def _advance(
    system: System, frame: Frame, stack: _Stack, goal: Array, effort: Array
) -> tuple[_Stack, Lane, Array]:
    """Solve from the top checkpoint up to attempt `goal`, or to the end, leaving checkpoints."""
    lane, first = stack.read()
    limit = len(stack.attempts) - 3
    remaining, free = jnp.where(goal == _UNKNOWN, effort, goal) - first, limit - stack.top
    spacing = jnp.where(remaining <= free, 1, 1 + remaining // jnp.maximum(free // 3, 1))

    def step(carry: Any) -> Any:
        stack, lane, count = carry
        lane, count = attempt(system, frame, lane)[0], count + 1
        due = (lax.rem(count - first, jnp.maximum(spacing, 1)) == 0) & (stack.top < limit)
        return stack.push(lane, count, lane.running.any() & (due | (count == goal))), lane, count

    def unfinished(carry: Any) -> Array:
        return (carry[2] < goal) & carry[1].running.any()

    return lax.while_loop(unfinished, step, (stack, lane, first))


def sweep_back(
    system: System,
    frame: Frame,
    effort: Array,
    at_end: Callable[[Lane, Any], Any],
    at_step: Callable[[Lane, Lane, Any], Any],
    carry: Any,
) -> tuple[Any, Array]:
    """Fold `at_end(last lanes, carry)`, then `at_step(before, after, carry)` from last to first.

    Also returns the number of steps that each lane took.
    """
    start = begin(system, frame)

    def stretch(state: Any) -> Any:
        stack, pending, after, steps, carry = state
        first_time = pending > _UNKNOWN
        stack, last, count = system.tuning.kernel(
            partial(_advance, system), frame, stack, pending - 1, effort
        )
        pending, after, steps, carry = lax.cond(
            first_time,
            lambda: (count, last, last.steps, at_end(last, carry)),
            lambda: (pending, after, steps, carry),
        )

        def on_stack(state: Any) -> Array:
            top, pending = state[:2]
            return (pending > 0) & (stack._replace(top=top).read()[1] == pending - 1)

        def undo(state: Any) -> Any:
            top, pending, after, carry = state
            before, _ = stack._replace(top=top).read()
            return jnp.maximum(top - 1, 0), pending - 1, before, at_step(before, after, carry)

        top, pending, after, carry = lax.while_loop(
            on_stack, undo, (stack.top, pending, after, carry)
        )
        return stack._replace(top=top), pending, after, steps, carry

    state = (_new_stack(system, start), jnp.int32(_UNKNOWN + 1), start, start.steps, carry)
    *_, steps, carry = lax.while_loop(lambda state: state[1] > 0, stretch, state)
    return carry, steps
