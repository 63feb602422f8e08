"""A tile's single numbers as one array, since an accelerator launches a kernel to move each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays, Tree

# float32 holds each half of a count exactly.
_HALF = 16


class Packed(NamedTuple):
    """`numbers` has a row for each number of a lane, and `rest` the arrays that do not fit in."""

    numbers: Array
    rest: Arrays


def _fits(a: Any, dtype: np.dtype, width: int) -> bool:
    return a.shape == (width,) and a.dtype in (dtype, np.int32, bool)


def pack(tree: Any, width: int) -> Packed:
    """The tree must have a real number in each lane."""
    leaves, rows = jax.tree.leaves(tree), []
    dtype = next(a.dtype for a in leaves if a.shape == (width,) and a.dtype.kind == "f")
    for a in leaves:
        if _fits(a, dtype, width):
            rows += [a >> _HALF, a & (2**_HALF - 1)] if a.dtype == np.int32 else [a]
    numbers = jnp.stack([row.astype(dtype) for row in rows])
    return Packed(numbers, [a for a in leaves if not _fits(a, dtype, width)])


def unpack(packed: Packed, like: Tree) -> Tree:
    """The tree again."""
    rows, rest = iter(packed.numbers), iter(packed.rest)

    def leaf(a: Any) -> Array:
        if not _fits(a, packed.numbers.dtype, packed.numbers.shape[1]):
            return next(rest)
        row = next(rows).astype(a.dtype)
        return row << _HALF | next(rows).astype(a.dtype) if a.dtype == np.int32 else row

    return jax.tree.map(leaf, like)
