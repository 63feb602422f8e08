"""The stages of an explicit step as a loop, in which f is compiled only once.

The slopes stand in a table with a row for each stage. As in `slopes.py`, a sum is taken over the
first slope and the others' differences from it.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, scaled, zeros_like
from gee_jax._methods.tableau import Tableau
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.steppers.slopes import total_of

# An early stage reads only the top of the table, which is done in blocks of this many rows.
_BLOCK = 5


def slopes_in_loop(
    system: System,
    problem: Problem[Any],
    method: Tableau,
    stages: Sequence[int],
    state: Sample,
    known: dict[int, Arrays],
    interval: Interval,
) -> dict[int, Arrays]:
    """The slope of each of the `stages`, of which some are `known` already."""
    dt, rest = problem.direction * interval.size, [i for i in stages if i not in known]
    weights = method.A[np.ix_(rest, stages)]
    weights[:, 0] = list(map(total_of, weights))
    combine = _whole_sum if system.lanes.waits_for_host else _sum_of_top_rows

    def stage(tables: Arrays, inputs: Any) -> tuple[Arrays, None]:
        row, own_weights, share, t = inputs
        values = [
            system.lanes.unfused(y + (scaled(share, e) + scaled(dt, combine(row, own_weights, k))))
            for y, e, k in zip(*state, tables)
        ]
        slope = system.slope(problem, t, values)
        return [_with_row(table, row, k) for table, k in zip(tables, slope)], None

    first = known.get(stages[0]) or zeros_like(state.ys)
    tables = [lax.broadcast(k, (len(stages),)) for k in first]
    for i in known.keys() - {stages[0]}:
        tables = [_with_row(table, stages.index(i), k) for table, k in zip(tables, known[i])]
    rows = np.array([stages.index(i) for i in rest], np.int32)
    times = system.stage_times(problem, interval, method.A[rest].sum(axis=1))
    inputs = (rows, weights.astype(system.dtype), method.U[rest, 1].astype(system.dtype), times)
    tables = lax.scan(stage, tables, inputs)[0]
    return dict(zip(stages, map(list, zip(*map(jnp.unstack, tables)))))


def _with_row(table: Array, row: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, row, 0, allow_negative_indices=False)


def _top_sum(count: int, weights: Array, table: Array) -> Array:
    first, *others = jnp.unstack(table[:count])
    terms = [scaled(weights[j], k - first) for j, k in enumerate(others, 1)]
    return reduce(lax.add, terms, scaled(weights[0], first))


def _whole_sum(row: Array, weights: Array, table: Array) -> Array:
    is_first = lax.broadcasted_iota(np.int32, table.shape, 0) == 0
    terms = jnp.where(is_first, table, table - table[:1])
    return (lax.broadcast_in_dim(weights.astype(table.dtype), table.shape, [0]) * terms).sum(axis=0)


@jax.custom_jvp
def _sum_of_top_rows(row: Array, weights: Array, table: Array) -> Array:
    """`_whole_sum`, without most of the rows from `row` on, whose weights are zero."""
    counts = (_BLOCK * (block + 1) for block in range(math.ceil(len(table) / _BLOCK)))
    return lax.switch(row // _BLOCK, [partial(_top_sum, n) for n in counts], weights, table)


# In reverse mode, each branch would have to pad each of its rows to the size of the table.
_sum_of_top_rows.defjvps(None, None, lambda v, _, row, weights, __: _whole_sum(row, weights, v))
