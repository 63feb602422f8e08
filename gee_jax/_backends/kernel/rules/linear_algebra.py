"""Factorisations of small matrices, written out row by row, as for a mechanism's mass matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._backends.kernel.unsupported import Unsupported

# The code grows with the cube of the size. Beyond this, LAPACK serves better.
_LARGEST = 10


def _for_each_matrix(eqn: Any, function: Callable[..., Any], *matrices: Array) -> Any:
    rows, columns = matrices[0].shape[-2:]
    if rows != columns or not 0 < rows <= _LARGEST:
        raise Unsupported(f"{eqn.primitive.name} of a {rows} × {columns} matrix")
    for _ in matrices[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*matrices)


def lu(eqn: Any, matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: the factors, the swaps, and the permutation."""

    def factor(a: Array) -> tuple[Array, Array, Array]:
        n, swaps = len(a), []
        rows = [(row, jnp.int32(i)) for i, row in enumerate(a)]
        for k in range(n):
            sizes = jnp.stack([abs(row[k].real) + abs(row[k].imag) for row, _ in rows[k:]])
            swaps.append(k + jnp.argmax(sizes).astype(jnp.int32))
            for i in range(k + 1, n):
                pair = (rows[k], rows[i])
                rows[k], rows[i] = jax.tree.map(
                    lambda x, y, i=i: jnp.where(swaps[-1] == i, x, y), pair[::-1], pair
                )
            top = rows[k][0]
            for i, (row, origin) in enumerate(rows[k + 1 :], k + 1):
                share = jnp.where(top[k] == 0, row[k], row[k] / top[k])
                rest = row[k + 1 :] - share * top[k + 1 :]
                rows[i] = (jnp.concatenate([row[:k], share[None], rest]), origin)
        factors, origins = map(jnp.stack, zip(*rows))
        return factors, jnp.stack(swaps), origins

    return _for_each_matrix(eqn, factor, matrix)


def cholesky(eqn: Any, matrix: Array) -> Array:
    """The lower factor, which is all NaN unless the matrix is positive definite."""

    def factor(a: Array) -> Array:
        columns, below, definite = [], jnp.arange(len(a)), jnp.array(True)
        for k in range(len(a)):
            definite &= a[k, k].real > 0
            columns.append(jnp.where(below >= k, a[:, k] / jnp.sqrt(a[k, k].real), 0))
            a = a - jnp.outer(columns[-1], columns[-1].conj())
        return jnp.where(definite, jnp.stack(columns, 1), jnp.nan)

    return _for_each_matrix(eqn, factor, matrix)


def triangular_solve(eqn: Any, matrix: Array, right: Array) -> Array:
    """Forward or back substitution."""
    params = eqn.params

    def solve(a: Array, b: Array) -> Array:
        a, lower = a.conj() if params["conjugate_a"] else a, params["lower"]
        # x·A = b is Aᵀ·xᵀ = bᵀ.
        if params["transpose_a"] == params["left_side"]:
            a, lower = a.T, not lower
        b = b if params["left_side"] else b.T
        found: dict[int, Array] = {}
        for i in range(len(a))[:: 1 if lower else -1]:
            rest = b[i] - sum(a[i, j] * x for j, x in found.items())
            found[i] = rest if params["unit_diagonal"] else rest / a[i, i]
        return jnp.stack([found[i] for i in range(len(a))], 0 if params["left_side"] else 1)

    return _for_each_matrix(eqn, solve, matrix, right)
