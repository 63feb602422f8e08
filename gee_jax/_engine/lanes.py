"""Arithmetic on arrays whose last axis runs over lanes, and has length 1 where they share."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine.plan import Array, Arrays

# Up to this many entries, comparing with all beats a binary search.
_SHORT_TABLE = 8
_LONG_REDUCTION = 4096


def along(values: Array, like: Array) -> Array:
    """Per-lane values, shaped to broadcast against `like`."""
    return values.reshape((1,) * (like.ndim - values.ndim) + values.shape)


def times(factor: Array, array: Array) -> Array:
    """An array times a real factor for each lane, in the array's dtype."""
    return along(factor, array).astype(array.dtype) * array


def select(mask: Array, chosen: Any, otherwise: Any) -> Any:
    """Choose between two pytrees, lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(along(mask, a), a, b), chosen, otherwise)


def never(x: Any) -> Array:
    """False, in a way that depends on x as far as XLA can tell."""
    return lax.abs(lax.stop_gradient(x)) < lax.full_like(x, -1)


def _lane_maxima(array: Array) -> Array:
    rows = array.reshape(-1, array.shape[-1])
    if rows.size < _LONG_REDUCTION:
        return rows[0] if len(rows) == 1 else rows.max(axis=0)
    # XLA hands a long reduction to a library, which is slow on whatever is fused into it.
    rows = lax.optimization_barrier(rows.ravel() if rows.shape[1] == 1 else rows)
    return rows.max(axis=0).reshape(-1)


def largest(arrays: Iterable[Array], dtype: Any) -> Array:
    """Each lane's largest entry; NaN if it has one."""
    return reduce(jnp.maximum, (_lane_maxima(a).astype(dtype) for a in arrays if a.size))


def size_of(arrays: Arrays, dtype: Any) -> Array:
    """Each lane's maximum norm."""
    return largest(map(jnp.abs, arrays), dtype)


def to_lanes(tree: Any) -> Any:
    """Move the axis of trajectories from first to last."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def from_lanes(tree: Any) -> Any:
    """Move the axis of trajectories from last to first."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def widen(tree: Any, width: int) -> Any:
    """Give shared values a copy in each lane."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], width)), tree)


def take(tree: Any, rows: Array, axis: int) -> Any:
    """The given trajectories of each array that is not shared."""
    return jax.tree.map(
        lambda a: a if a.shape[axis] == 1 else jnp.take(a, rows, axis=axis, mode="clip"), tree
    )


def look_up(table: Array, rows: Array, slots: Array) -> Array:
    """table[rows, slots], with lanes first, and the slots clipped to the table."""
    if len(slots) == 1:
        row = lax.dynamic_index_in_dim(table, rows[0], keepdims=False, allow_negative_indices=False)
        return lax.dynamic_slice_in_dim(row, slots[0], 1, allow_negative_indices=False)
    if len(table) == 1:
        return table[0].at[slots].get(mode="clip", wrap_negative_indices=False)
    return table.at[rows, slots].get(mode="clip", wrap_negative_indices=False)


def count_up_to(table: Array, rows: Array, limit: Array) -> Array:
    """How many entries of each lane's sorted row are at most `limit`."""
    length = table.shape[1]
    count = jnp.zeros(limit.shape, jnp.int32)
    if length <= _SHORT_TABLE and len(table) == 1:
        return sum(((entry <= limit).astype(jnp.int32) for entry in table[0]), count)

    def halve(level: Array, count: Array) -> Array:
        trial = count + (jnp.int32(1 << (length.bit_length() - 1)) >> level)
        return jnp.where(
            (trial <= length) & (look_up(table, rows, trial - 1) <= limit), trial, count
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(length.bit_length()), halve, count)


def store(buffer: Array, rows: Array, slots: Array, mask: Array, values: Array) -> Array:
    """Set buffer[rows, slots] to `values`, which has lanes first, where `mask` holds."""
    if len(slots) > 1:
        slots = jnp.where(mask, slots, buffer.shape[1])
        return buffer.at[rows, slots].set(values, mode="drop", wrap_negative_indices=False)
    corner = (rows[0], slots[0], *[jnp.int32(0)] * (buffer.ndim - 2))
    kept = lax.dynamic_slice(buffer, corner, (1, *values.shape), allow_negative_indices=False)
    update = jnp.where(mask[0], values[None], kept)
    return lax.dynamic_update_slice(buffer, update, corner, allow_negative_indices=False)


def if_any(mask: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if any lane needs it."""
    return lax.cond(mask.any(), compute, lambda: otherwise)


def with_derivative_of(value: Array, source: Array) -> Array:
    """`value`, differentiated as if it were `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))
