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
from jax import lax

from gee_jax._solver.arrays import Array, bytes_of, look_up
from gee_jax._solver.attempt import attempt, begin
from gee_jax._solver.output import fold_saves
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
    """Slot i holds the runs after `attempts[i]` attempts. The slot above `top` is scratch."""

    runs: Run[Any]
    attempts: Array
    top: Array

    def read(self) -> tuple[Run[Any], Array]:
        return jax.tree.map(lambda a: look_up(a, self.top), (self.runs, self.attempts))

    def push(self, run: Run[Any], attempts: Array, keep: Array) -> "_Stack":
        slot = self.top + 1

        def write(a: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(a, value, slot, 0, allow_negative_indices=False)

        written = jax.tree.map(write, self.runs, run)
        return _Stack(written, write(self.attempts, attempts), jnp.where(keep, slot, self.top))


def _new_stack(system: System, run: Run[Any]) -> _Stack:
    per_doubling = _SLOTS_PER_DOUBLING // (1 if bytes_of(run) < _LARGE_RUN_BYTES else 2)
    most = system.plan.max_steps
    slots = _SPARE_SLOTS + min(most, math.ceil(per_doubling * math.log2(most + 1)))
    copies = jax.tree.map(lambda a: lax.broadcast(a, (slots,)), run)
    return _Stack(copies, jnp.zeros(slots, jnp.int32), jnp.int32(0))


class _Stretch(NamedTuple):
    stack: _Stack
    run: Run[Any]
    attempts: Array


def _solve_stretch(system: System, problem: Problem[Any], stack: _Stack, goal: Array) -> _Stretch:
    """Solve from the top checkpoint up to attempt `goal`, or to the end, leaving checkpoints."""
    assert problem.effort is not None
    lanes, (run, first) = system.lanes, stack.read()
    limit = len(stack.attempts) - _SPARE_SLOTS
    remaining = jnp.where(goal == _UNKNOWN, lanes.most(problem.effort), goal) - first
    free = limit - stack.top
    wide = 1 + lax.div(remaining, jnp.maximum(lax.div(free, jnp.int32(_FREE_SHARE)), 1))
    spacing = jnp.where(remaining <= free, 1, jnp.maximum(wide, 1))

    def bare_attempt(problem: Problem[Any], run: Run[Any]) -> Run[Any]:
        return attempt(system, problem, run, saves=False)[0]

    def step(state: _Stretch) -> _Stretch:
        run, count = lanes.map(bare_attempt)(problem, state.run), state.attempts + 1
        cursor, _ = fold_saves(system, problem, state.run, run, lambda *_: None, None)
        run = run._replace(cursor=cursor)
        due = (lax.rem(count - first, spacing) == 0) & (state.stack.top < limit)
        keep = lanes.any(run.running) & (due | (count == goal))
        return _Stretch(state.stack.push(run, count, keep), run, count)

    def unfinished(state: _Stretch) -> Array:
        return (state.attempts < goal) & lanes.any(state.run.running)

    done = lanes.time_loop(unfinished, step, _Stretch(stack, run, first))
    # A solve far longer than expected has left no room for the stretches within it. Its length is
    # known now, so the next stretch starts afresh.
    crowded = (done.attempts > limit) & (limit - done.stack.top < limit // _FREE_SHARE)
    top = jnp.where((goal == _UNKNOWN) & crowded, 0, done.stack.top)
    return done._replace(stack=done.stack._replace(top=top))


class _Undoing(NamedTuple, Generic[Carry]):
    """`pending` attempts are left to undo, and the last of them led to `after`."""

    top: Array
    pending: Array
    after: Run[Any]
    carry: Carry


class _Sweep(NamedTuple, Generic[Carry]):
    stack: _Stack
    undoing: _Undoing[Carry]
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

    def stretch(sweep: _Sweep[Carry]) -> _Sweep[Carry]:
        old = sweep.undoing
        stack = sweep.stack._replace(top=old.top)
        stack, last, count = _solve_stretch(system, problem, stack, old.pending - 1)
        undoing, steps = lax.cond(
            old.pending > _UNKNOWN,
            lambda: (_Undoing(stack.top, count, last, at_end(last, old.carry)), last.steps),
            lambda: (old._replace(top=stack.top), sweep.steps),
        )

        def on_stack(state: _Undoing[Carry]) -> Array:
            return (state.pending > 0) & (look_up(stack.attempts, state.top) == state.pending - 1)

        def undo(state: _Undoing[Carry]) -> _Undoing[Carry]:
            before, _ = stack._replace(top=state.top).read()
            carry = at_step(before, state.after, state.carry)
            return _Undoing(jnp.maximum(state.top - 1, 0), state.pending - 1, before, carry)

        return _Sweep(stack, system.lanes.time_loop(on_stack, undo, undoing), steps)

    start = system.lanes.map(partial(begin, system))(problem)
    stack = _new_stack(system, start)
    sweep = _Sweep(stack, _Undoing(stack.top, jnp.int32(_UNKNOWN + 1), start, carry), start.steps)
    sweep = system.lanes.time_loop(lambda sweep: sweep.undoing.pending > 0, stretch, sweep)
    return sweep.undoing.carry, sweep.steps
