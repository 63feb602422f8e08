"""An eager solve on an accelerator, whose survivors move to narrower tiles.

A tile runs until its slowest lane ends. Here its loop also stops once it has wasted too much, and
the host gathers the lanes that still run. Each width is compiled only when it is needed, so a batch
of even effort pays for none.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._backends.compiled import jit_for
from gee_jax._backends.xla.tile import Tile, take, unvectorised, widened
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.derivatives.operations import Solve, size_of
from gee_jax._solver.plan import Solver
from gee_jax._solver.solve import Pass, advance, close_passes, first_review, open_passes

# A step on fewer lanes than this takes no less time: its launches cost more than its work.
NARROWEST = 4096
# All lanes' steps may be this many times the useful ones. A tile starts over half full, so that
# leaves it room to go on.
_MOST_WORK = 2.5


def solve(operation: Solve, x: Arrays, tile: Tile) -> Arrays:
    """The operation's outputs."""
    size, parts = size_of(x), []
    for start in range(0, size, tile.width):
        own = x if size == tile.width else _take(x, start + np.arange(tile.width, dtype=np.int32))
        parts.append(jax.tree.leaves(_solve_tile(operation, operation.problem(own), tile)))
    return parts[0] if size == tile.width else _joined(size, parts)


def _solve_tile(operation: Solve, problem: Problem[Any], tile: Tile) -> Any:
    def call(function: Callable[..., Any], width: int, *arguments: Any) -> Any:
        lanes = dataclasses.replace(tile, width=width)
        return jit_for(_on_lanes, (function, operation.plan, lanes))(*arguments)

    def to_the_end(problem: Problem[Any], state: Pass, credit: float) -> tuple[Pass, float]:
        """`credit` is the number of steps that may yet be wasted."""
        width = len(state.run.steps)
        last = width < 2 * NARROWEST
        state, left, count = call(_step_on, width, problem, state, math.inf if last else credit)
        if not (count := int(count)):
            return state, credit if last else float(left)
        while width >= 2 * max(count, NARROWEST):
            width = unvectorised(width // 2)
        rows, (theirs, some) = _survivors(width, problem, state)
        ended, credit = to_the_end(theirs, some, float(left))
        return _put_back(state, rows, ended), credit

    review, credit = call(first_review, tile.width, problem), 0.0
    while review.again.any():
        adjusted, state = call(open_passes, tile.width, problem, review)
        state, credit = to_the_end(adjusted, state, credit)
        review = call(close_passes, tile.width, problem, review, state)
    return review.outputs


def _on_lanes(static: tuple[Any, ...], *arguments: Any) -> Any:
    function, plan, lanes = static
    with jax.numpy_dtype_promotion("standard"):
        return function(Solver(plan, lanes), *arguments)


def _step_on(
    solver: Solver, problem: Problem[Any], state: Pass, credit: Array
) -> tuple[Pass, Array, Array]:
    """Step while there is credit. Also returns what is left of it, and how many lanes still run."""
    before, width = state.run.progress.attempts, len(state.run.steps)
    if isinstance(control := problem.control, Tolerance):
        # Were the scale shared, each step would launch kernels just to multiply the tolerances.
        scale = lax.optimization_barrier(widened(control.scale, width))
        problem = problem._replace(control=control._replace(scale=scale))

    def accounts(state: Pass) -> tuple[Array, Array]:
        """The first's sum may be spent, and the second's largest has been."""
        taken = (state.run.progress.attempts - before).astype(jnp.float32)
        return _MOST_WORK * taken + (credit / width).astype(jnp.float32), width * taken

    def going(state: Pass) -> Array:
        def joined(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            allowed, spent, running = a[0] + b[0], lax.max(a[1], b[1]), a[2] | b[2]
            # XLA fails on a reduction that never reads one of its operands.
            return allowed, spent, running, (running | a[3] | b[3]) & (spent <= allowed)

        # One reduction that holds the test takes two launches, where separate ones take five.
        running, zero = state.run.running, np.float32(0)
        operands = (*accounts(state), running, running)
        return lax.reduce(operands, (zero, zero, False, False), joined, [0])[3]

    state = solver.lanes.time_loop(going, partial(advance, solver, problem), state)
    allowed, spent = accounts(state)
    return state, jnp.maximum(allowed.sum() - spent.max(), 0), state.run.running.sum()


_take = jax.jit(take)


@partial(jax.jit, static_argnums=0)
def _joined(size: int, parts: list[Arrays]) -> Arrays:
    return [jnp.concatenate(each)[:size] for each in zip(*parts)]


@partial(jax.jit, static_argnums=0)
def _survivors(width: int, problem: Problem[Any], state: Pass) -> tuple[Array, Any]:
    """The rows that still run, filled up with some that have ended, and their values."""
    rows = jnp.argsort(~state.run.running)[:width]
    return rows, take((problem, state), rows)


@jax.jit
def _put_back(state: Pass, rows: Array, some: Pass) -> Pass:
    return jax.tree.map(lambda a, b: a.at[rows].set(b, unique_indices=True), state, some)
