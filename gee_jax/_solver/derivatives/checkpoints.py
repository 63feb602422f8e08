"""The steps of a solve in reverse order, from checkpoints.

A stack of checkpoints has a size that grows with the logarithm of `max_steps`. A short solve fits
on it whole. A longer one is spread over a third of the free slots, and each stretch is solved again
when its turn comes. One compiled loop does all of this solving, so the steps always come out alike.
All lanes count their attempts together, so they share the stack's layout.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, bytes_of, look_up
from gee_jax._solver.attempt import attempt, begin
from gee_jax._solver.lanes import Lanes
from gee_jax._solver.output import skip_saves
from gee_jax._solver.problem import Problem
from gee_jax._solver.run import Run
from gee_jax._solver.system import System

Carry = TypeVar("Carry")

# With the default max_steps this makes 100 slots, which hold most solves whole.
_SLOTS_PER_DOUBLING = 6
# From this size of a checkpoint, memory matters more than time, and there are half as many.
_LARGE_RUN_BYTES = 1 << 20
# Besides the checkpoints: the start, the goal of a stretch, and scratch.
_SPARE_SLOTS = 3
# A stretch leaves the rest of the free slots to the stretches within it.
_FREE_SHARE = 3
# The goal of the first stretch, which runs to an end that is not yet known.
_UNKNOWN = 2**31 - 2


class _Stack(NamedTuple):
    """Slot i holds the packed runs after `attempts[i]` attempts. The one above `top` is scratch."""

    runs: Any
    attempts: Array
    top: Array

    def read(self, lanes: Lanes, slot: Array, like: Run[Any]) -> Run[Any]:
        return lanes.unpacked(jax.tree.map(lambda a: look_up(a, slot), self.runs), like)


def _written(runs: Any, slot: Array, packed: Any) -> Any:
    def write(a: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(a, value, slot, 0, allow_negative_indices=False)

    return jax.tree.map(write, runs, packed)


def _new_stack(system: System, run: Run[Any]) -> _Stack:
    per_doubling = _SLOTS_PER_DOUBLING // (1 if bytes_of(run) < _LARGE_RUN_BYTES else 2)
    most = system.plan.max_steps
    slots = _SPARE_SLOTS + min(most, math.ceil(per_doubling * math.log2(most + 1)))
    copies = jax.tree.map(lambda a: lax.broadcast(a, (slots,)), system.lanes.packed(run))
    return _Stack(copies, jnp.zeros(slots, jnp.int32), jnp.int32(0))


class _Stretch(NamedTuple):
    """The stack's runs, and the packed run after this many attempts."""

    runs: Any
    run: Any
    attempts: Array
    running: Array


def _solve_stretch(
    system: System, problem: Problem[Any], stack: _Stack, goal: Array, like: Run[Any]
) -> tuple[_Stack, Run[Any], Array]:
    """Solve from the top checkpoint up to attempt `goal`, or to the end, leaving checkpoints.

    The loop counts only its attempts, since each further number is a launch on a GPU.
    """
    assert problem.effort is not None
    lanes, limit = system.lanes, len(stack.attempts) - _SPARE_SLOTS
    run, first = stack.read(lanes, stack.top, like), look_up(stack.attempts, stack.top)
    remaining = jnp.where(goal == _UNKNOWN, lanes.most(problem.effort), goal) - first
    free = limit - stack.top
    wide = 1 + lax.div(remaining, jnp.maximum(lax.div(free, jnp.int32(_FREE_SHARE)), 1))
    spacing = jnp.where(remaining <= free, 1, jnp.maximum(wide, 1))

    def top_after(attempts: Array) -> Array:
        return stack.top + jnp.minimum(lax.div(attempts - first, spacing), free)

    def bare_attempt(problem: Problem[Any], run: Run[Any]) -> Run[Any]:
        return attempt(system, problem, run, saves=False)[0]

    def step(state: _Stretch) -> _Stretch:
        before = lanes.unpacked(state.run, like)
        run = lanes.map(bare_attempt)(problem, before)
        packed = lanes.packed(run._replace(cursor=skip_saves(system, problem, before, run)))
        runs = _written(state.runs, top_after(state.attempts) + 1, packed)
        return _Stretch(runs, packed, state.attempts + 1, lanes.any(run.running))

    start = _Stretch(stack.runs, lanes.packed(run), first, lanes.any(run.running))
    runs, last, count, running = lanes.time_loop(
        lambda state: state.running & (state.attempts < goal), step, start
    )
    # The last run lies above the regular checkpoints, and is kept if a step follows it.
    regular, slots = (
        top_after(jnp.maximum(count - 1, first)),
        np.arange(len(stack.attempts), dtype=np.int32),
    )
    new = jnp.where(slots > regular, count, first + (slots - stack.top) * spacing)
    top = regular + (running & (count > first)).astype(jnp.int32)
    # A solve far longer than expected has left no room for the stretches within it. Its length is
    # known now, so the next stretch starts afresh.
    crowded = (goal == _UNKNOWN) & (count > limit) & (limit - top < limit // _FREE_SHARE)
    attempts = jnp.where(slots > stack.top, new, stack.attempts)
    return _Stack(runs, attempts, jnp.where(crowded, 0, top)), lanes.unpacked(last, like), count


class _Undoing(NamedTuple, Generic[Carry]):
    """The attempt from the checkpoint in `slot` is the next to undo, and it led to `after`."""

    slot: Array
    after: Run[Any]
    carry: Carry


class _Sweep(NamedTuple, Generic[Carry]):
    """`pending` attempts are left to undo, and the last of them led to `after`."""

    stack: _Stack
    pending: Array
    after: Run[Any]
    carry: Carry
    steps: Array


def sweep_back(
    system: System,
    problem: Problem[Any],
    at_end: Callable[[Run[Any], Carry], Carry],
    at_step: Callable[[Run[Any], Run[Any], Carry], Carry],
    carry: Carry,
) -> tuple[Carry, Array]:
    """Fold `at_end(last runs, carry)`, then `at_step(before, after, carry)` from last to first.

    Also returns the number of steps that each lane took.
    """
    lanes = system.lanes

    def stretch(old: _Sweep[Carry]) -> _Sweep[Carry]:
        stack, last, count = _solve_stretch(system, problem, old.stack, old.pending - 1, start)
        pending, after, carry, steps = lax.cond(
            old.pending > _UNKNOWN,
            lambda: (count, last, at_end(last, old.carry), last.steps),
            lambda: old[1:],
        )
        # The topmost checkpoints, as far as they lie one attempt apart, can be undone at once.
        depths = stack.top - np.arange(len(stack.attempts), dtype=np.int32)
        ready = ((depths >= 0) & (stack.attempts == pending - 1 - depths)).sum(dtype=jnp.int32)

        def undo(state: _Undoing[Carry]) -> _Undoing[Carry]:
            before = stack.read(lanes, state.slot, start)
            return _Undoing(state.slot - 1, before, at_step(before, state.after, state.carry))

        top, after, carry = lanes.time_loop(
            lambda state: state.slot > stack.top - ready, undo, _Undoing(stack.top, after, carry)
        )
        return _Sweep(stack._replace(top=top), pending - ready, after, carry, steps)

    start = lanes.map(partial(begin, system))(problem)
    sweep = _Sweep(_new_stack(system, start), jnp.int32(_UNKNOWN + 1), start, carry, start.steps)
    sweep = lanes.time_loop(lambda sweep: sweep.pending > 0, stretch, sweep)
    return sweep.carry, sweep.steps
