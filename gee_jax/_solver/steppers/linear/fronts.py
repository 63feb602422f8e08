"""Sparse LU factors as batches of small dense ones. This suits XLA.

A front is a dense block of pivots P, with the columns C below it and the rows R beside it. It gives
C·P⁻¹ to L, P to D and P⁻¹·R to U, and takes C·P⁻¹·R from the rest of the matrix. The fronts of one
round are independent, so those of like size are padded and eliminated together. Rows are swapped
only within a block of pivots.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from gee_jax._arrays import Array, added_at, taken
from gee_jax._solver.steppers.linear import dense
from gee_jax._solver.steppers.linear.ordering import Round
from gee_jax._solver.steppers.linear.substitution import Substitution, in_wide_turns
from gee_jax._tracing.sparsity import Pattern, positions_in, rows_of

# A substitution takes about this many turns for each level. With fewer, padding adds much work.
_TURNS_A_LEVEL = 3
# Stands for an unknown where a front is padded.
_NONE = -1


class _Batch(NamedTuple):
    """Fronts of like size. For each entry of each, where the nonzeros of the factors hold it."""

    pivots: np.ndarray
    below: np.ndarray
    beside: np.ndarray
    rest: np.ndarray


class Fronts(NamedTuple):
    """The plan of a factorisation. The nonzeros of the factors are followed by a 0 and a 1.

    Attributes:
        batches: The fronts, in order.
        origins: The position of each nonzero among those of the matrix, or their count for fill-in.
        substitution: The table for solving with the factors.
    """

    batches: list[_Batch]
    origins: np.ndarray
    substitution: Substitution


def fronts_for(matrix: Pattern, rounds: list[Round]) -> Fronts:
    """Plan the factorisation of matrices with this pattern."""
    size, unknowns = matrix.size, [each for one in rounds for each in _in_like_sizes(one)]

    def keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The flat place in the matrix of each crossing, or one past the last for padding."""
        rows, columns = rows[:, :, None], columns[:, None]
        return np.where((rows == _NONE) | (columns == _NONE), size**2, rows * size + columns)

    # These are the blocks that `factor` gives for each batch: those of L, D⁻¹ and U.
    blocks = [(keys(b, p), keys(p, p), keys(p, b)) for p, b in unknowns]
    computed = np.concatenate([x.ravel() for each in blocks for x in each])
    nonzeros, batches = np.sort(computed[computed < size**2]), []
    for (pivots, border), (below, own, beside) in zip(unknowns, blocks):
        batch = _Batch(
            *(positions_in(nonzeros, x) for x in (own, below, beside, keys(border, border)))
        )
        front, row = np.nonzero(pivots == _NONE)
        batch.pivots[front, row, row] = len(nonzeros) + 1
        batches.append(batch)
    return Fronts(batches, matrix.find(*np.divmod(nonzeros, size)), _substitution(blocks, size))


def _in_like_sizes(fronts: Round) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pivots and the border of each front, in batches of sizes within a factor of 2."""
    pivots, borders = fronts.sizes
    widths = pivots + borders
    classes = np.log2(widths.max() / widths).astype(int)
    for each in np.unique(classes):
        chosen = np.flatnonzero(classes == each)
        yield _padded(fronts.pivots[chosen]), _padded(fronts.borders[chosen])


def _padded(sets: sparse.csr_array) -> np.ndarray:
    rows, table = rows_of(sets), np.full((sets.shape[0], np.diff(sets.indptr).max()), _NONE)
    table[rows, np.arange(sets.nnz) - sets.indptr[rows]] = sets.indices
    return table


def _substitution(blocks: Sequence[tuple[np.ndarray, ...]], size: int) -> Substitution:
    levels: list[list[Substitution]] = [[], [], []]
    start = 0
    for batch in blocks:
        for side, keys in enumerate(batch):
            places = np.flatnonzero(keys < size**2)
            rows, columns = np.divmod(keys.ravel()[places], size)
            level = Substitution(
                rows + size * (side > 0), columns + size * (side > 1), start + places
            )
            levels[side].append(level)
            start += keys.size
    lower, diagonal, upper = levels
    targets, sources, places, _ = zip(*diagonal)
    joined = Substitution(np.concatenate(targets), np.concatenate(sources), np.concatenate(places))
    return in_wide_turns([*lower, joined, *reversed(upper)], _TURNS_A_LEVEL, size, start)


def factor(plan: Fronts, entries: Array) -> tuple[Array, Array]:
    """The numbers for the `Substitution` and the sign of the determinant, from the nonzeros."""
    zero, one = np.zeros(1, entries.dtype), np.ones(1, entries.dtype)
    values = jnp.concatenate([taken(jnp.append(entries, zero), plan.origins), zero, one])
    blocks, sign = [], jnp.ones((), entries.dtype)
    for batch in plan.batches:
        inverse, signs = jax.vmap(_inverse)(taken(values, batch.pivots))
        below = taken(values, batch.below)
        lower, upper = _product(below, -inverse), _product(-inverse, taken(values, batch.beside))
        if batch.rest.size:
            values = added_at(values, batch.rest, _product(below, upper))
        blocks += [lower.ravel(), inverse.ravel(), upper.ravel()]
        sign *= signs.prod()
    return taken(jnp.concatenate([*blocks, zero]), plan.substitution.places), sign


def _inverse(block: Array) -> tuple[Array, Array]:
    """The inverse, and the sign of the determinant."""
    if len(block) == 1:
        return 1 / block, block[0, 0] / abs(block[0, 0])
    # Multiplying by an inverse is as accurate as solving, if it was found row by row (Druinsky and
    # Toledo, 2012).
    factors, sign = dense.factor(block.T)
    return dense.solve(factors, jnp.eye(len(block), dtype=block.dtype)).T, sign


def _product(left: Array, right: Array) -> Array:
    if left.shape[-1] == 1:
        return left * right
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
