"""An operation on a batch, tile after tile."""

import math

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._backends.xla.tile import Single, take, widened
from gee_jax._solver.derivatives.operations import Operation, size_of, summed_to

# A shared input up to this size gets a cotangent in each lane, to be summed once at the end.
_SMALL = 64


def run(operation: Operation, x: Arrays, tile: Single) -> Arrays:
    """The operation's outputs."""
    size, shapes, width = size_of(x), operation.shapes(x), tile.width
    small = [i for i in operation.cotangent_of() if math.prod(x[i].shape[1:]) <= _SMALL]

    def run_tile(x: Arrays) -> Arrays:
        if width == 1:
            return [a[None] for a in operation.run(tile, [a[0] for a in x])]
        results = operation.run(
            tile, [widened(a, width) if i in small else a for i, a in enumerate(x)]
        )
        return [summed_to(a, 1) if s.shape[0] == 1 else a for a, s in zip(results, shapes)]

    if size == width:
        return run_tile(x)
    attempts = operation.problem(x).expected_attempts
    # Where it is known, trajectories that take equally long share a tile.
    order = jnp.arange(size) if attempts is None else jnp.argsort(widened(attempts, size))
    tiles = jnp.pad(order.astype(jnp.int32), (0, -size % width), constant_values=size)

    def add_tile(totals: Arrays, rows: Array) -> tuple[Arrays, None]:
        fault, *rest = take(x, rows)
        results = run_tile([jnp.where(rows < size, fault, 1), *rest])
        return [
            total + a
            if len(total) == 1
            else total.at[rows].set(a, mode="drop", unique_indices=True)
            for total, a in zip(totals, results)
        ], None

    zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    return lax.scan(add_tile, zeros, tiles.reshape(-1, width))[0]
