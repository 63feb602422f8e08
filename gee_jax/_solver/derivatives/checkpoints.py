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

from gee_jax._arrays import Array, bytes_of, look_up, shapes_of
from gee_jax._solver.core.lanes import Lanes
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.loop import attempt, begin
from gee_jax._solver.output.saving import skip_saves
from gee_jax._solver.plan import Solver
from gee_jax._solver.run import Run

Carry = TypeVar("Carry")

# With the default max_steps this makes 100 slots, which hold most solves whole.
_SLOTS_PER_DOUBLING = 6
# From this size of a checkpoint, memory matters more than time, and there are half as many.
_LARGE_RUN_BYTES = 1 << 20
# A stiff step costs as much as storing a hundred checkpoints, so on a CPU a stiff solve gets up to
# this many slots, within this much memory. Most then need no second pass over their steps.
_STIFF_SLOTS, _STIFF_BYTES = 512, 1 << 23
# Besides the checkpoints: the start, the goal of a stretch, and scratch.
_SPARE_SLOTS = 3
# A stretch leaves the rest of the free slots to the stretches within it.
_FREE_SHARE = 3
# The goal of the first stretch, which runs to an end that is not yet known.
_UNKNOWN = 2**31 - 2


class _Stack(NamedTuple):
    """The checkpoints.

    Attributes:
        runs: The packed runs of all lanes, with a leading axis of slots.
        attempts: After how many attempts the runs in each slot were stored.
        top: The last slot in use. The slot above it is scratch.
    """

    runs: Any
    attempts: Array
    top: Array

    def read(self, lanes: Lanes, slot: Array, like: Run) -> Run:
        return lanes.unpacked(jax.tree.map(lambda a: look_up(a, slot), self.runs), like)


def _written(runs: Any, slot: Array, packed: Any) -> Any:
    def write(a: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(a, value, slot, 0, allow_negative_indices=False)

    return jax.tree.map(write, runs, packed)


def _slot_count(max_steps: int, run_bytes: int) -> int:
    per_doubling = _SLOTS_PER_DOUBLING // (1 if run_bytes < _LARGE_RUN_BYTES else 2)
    return _SPARE_SLOTS + min(max_steps, math.ceil(per_doubling * math.log2(max_steps + 1)))


def checkpoint_bytes(solver: Solver, problem: Problem[Any]) -> int:
    """The memory of one trajectory's checkpoints in a wide batch, from its problem's shapes."""
    run = shapes_of(partial(begin, solver), problem)
    return bytes_of(run) * _slot_count(solver.max_steps, _LARGE_RUN_BYTES)


def _new_stack(solver: Solver, run: Run) -> _Stack:
    slots = _slot_count(solver.max_steps, bytes_of(run))
    if solver.method.implicit and solver.lanes.cpu:
        affordable = min(_STIFF_SLOTS, _STIFF_BYTES // bytes_of(run), solver.max_steps)
        slots = max(slots, affordable)
    copies = jax.tree.map(lambda a: lax.broadcast(a, (slots,)), solver.lanes.packed(run))
    return _Stack(copies, jnp.zeros(slots, jnp.int32), jnp.int32(0))


class _Stretch(NamedTuple):
    """A stretch that is being solved again.

    Attributes:
        runs: The `runs` of the stack, to which the stretch adds checkpoints.
        run, attempts: The current packed runs, and how many attempts have led to them.
        running: Whether any lane has more steps to take.
    """

    runs: Any
    run: Any
    attempts: Array
    running: Array


def _solve_stretch(
    solver: Solver, problem: Problem[Any], stack: _Stack, goal: Array, like: Run
) -> tuple[_Stack, Run, Array]:
    """Solve from the top checkpoint up to attempt `goal`, or to the end, leaving checkpoints.

    The loop counts only its attempts, since each further number is a launch on a GPU.
    """
    assert problem.expected_attempts is not None
    lanes, limit = solver.lanes, len(stack.attempts) - _SPARE_SLOTS
    run, first = stack.read(lanes, stack.top, like), look_up(stack.attempts, stack.top)
    remaining = jnp.where(goal == _UNKNOWN, lanes.max(problem.expected_attempts), goal) - first
    free = limit - stack.top
    wide = 1 + lax.div(remaining, jnp.maximum(lax.div(free, jnp.int32(_FREE_SHARE)), 1))
    spacing = jnp.where(remaining <= free, 1, jnp.maximum(wide, 1))

    def top_after(attempts: Array) -> Array:
        return stack.top + jnp.minimum(lax.div(attempts - first, spacing), free)

    def attempt_without_saving(problem: Problem[Any], run: Run) -> Run:
        return attempt(solver, problem, run, saves=False)[0]

    def step(state: _Stretch) -> _Stretch:
        before = lanes.unpacked(state.run, like)
        run = lanes.map(attempt_without_saving)(problem, before)
        packed = lanes.packed(skip_saves(solver, problem, before, run))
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
    """The loop over adjacent checkpoints. The attempt from `slot` to `after` is undone next."""

    slot: Array
    after: Run
    carry: Carry


class _Sweep(NamedTuple, Generic[Carry]):
    """The loop over stretches.

    Attributes:
        stack: The checkpoints.
        pending, after: How many attempts are left to undo, and the runs that the last one led to.
        carry: The value that is folded over the steps.
        steps: How many steps each lane took in all.
    """

    stack: _Stack
    pending: Array
    after: Run
    carry: Carry
    steps: Array


def sweep_back(
    solver: Solver,
    problem: Problem[Any],
    at_end: Callable[[Run, Carry], Carry],
    at_step: Callable[[Run, Run, Carry], Carry],
    carry: Carry,
) -> tuple[Carry, Array]:
    """Fold `at_end(last runs, carry)`, then `at_step(before, after, carry)` from last to first.

    Also returns the number of steps that each lane took.
    """
    lanes = solver.lanes

    def stretch(old: _Sweep[Carry]) -> _Sweep[Carry]:
        stack, last, count = _solve_stretch(solver, problem, old.stack, old.pending - 1, start)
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

    start = lanes.map(partial(begin, solver))(problem)
    sweep = _Sweep(_new_stack(solver, start), jnp.int32(_UNKNOWN + 1), start, carry, start.steps)
    sweep = lanes.time_loop(lambda sweep: sweep.pending > 0, stretch, sweep)
    return sweep.carry, sweep.steps
