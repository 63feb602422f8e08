"""Dense LU factors with partial pivoting, by XLA's own routines."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array


def factor(matrix: Array) -> tuple[Any, Array]:
    """The factors, and the sign of the determinant."""
    factors, swaps, order = lax.linalg.lu(matrix)
    pivots = jnp.diagonal(factors)
    signs = jnp.where(swaps == np.arange(len(swaps), dtype=swaps.dtype), pivots, -pivots)
    return (factors, order), jnp.prod(signs / abs(pivots))


def _triangular(factors: Array, b: Array, lower: bool, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(
        factors, b, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transposed
    )


def solve(factored: Any, b: Array) -> Array:
    """A⁻¹·b."""
    factors, order = factored
    return _triangular(factors, _triangular(factors, b[order], True, False), False, False)


def solve_transposed(factored: Any, b: Array) -> Array:
    """A⁻ᵀ·b."""
    factors, order = factored
    x = _triangular(factors, _triangular(factors, b, False, True), True, True)
    return jnp.zeros_like(x).at[order].set(x, unique_indices=True)
