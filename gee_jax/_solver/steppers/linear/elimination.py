"""LU factors and their use: written out entry by entry, or by XLA's dense routines."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.system import SOLVER_CALL, named_call
from gee_jax._solver.steppers.linear.structure import Column, Structure


class Elimination(NamedTuple):
    """The functions that factor and solve matrices of one structure.

    Attributes:
        factor: Gives the factors and the sign of the determinant, which is NaN for a matrix that
            is singular or not finite.
        solve, solve_transposed: Take the factors and a right-hand side.
    """

    factor: Callable[[Array], tuple[Any, Array]]
    solve: Callable[[Any, Array], Array]
    solve_transposed: Callable[[Any, Array], Array]


def _dense_factor(matrix: Array) -> tuple[Any, Array]:
    factors, swaps, order = lax.linalg.lu(matrix)
    pivots = jnp.diagonal(factors)
    signs = jnp.where(swaps == np.arange(len(swaps), dtype=swaps.dtype), pivots, -pivots)
    return (factors, order), jnp.prod(signs / abs(pivots))


def _triangular(factors: Array, b: Array, lower: bool, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(
        factors, b, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transposed
    )


def _dense_solve(factored: Any, b: Array) -> Array:
    factors, order = factored
    return _triangular(factors, _triangular(factors, b[order], True, False), False, False)


def _dense_solve_transposed(factored: Any, b: Array) -> Array:
    factors, order = factored
    x = _triangular(factors, _triangular(factors, b, False, True), True, True)
    return jnp.zeros_like(x).at[order].set(x, unique_indices=True)


DENSE = Elimination(_dense_factor, _dense_solve, _dense_solve_transposed)


class _Factors(NamedTuple):
    """The numbers that one step of the elimination leaves.

    Attributes:
        inverse: The reciprocal of the pivot.
        swaps: For each row below the pivot, 1 if it changed places with the pivot's row.
        lower, upper: The entries of the pivot's column and row, divided by the negated pivot.
    """

    inverse: Array
    swaps: Arrays
    lower: Arrays
    upper: Arrays


@lru_cache(maxsize=32)
def sparse(structure: Structure) -> Elimination:
    """An elimination that is written out. It takes the nonzeros of the matrix, row by row."""
    functions = (_factor, _solve, _solve_transposed)
    return Elimination(*(named_call(SOLVER_CALL, partial(each, structure)) for each in functions))


def _swapped(swap: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return lax.select(swap, b, a), lax.select(swap, a, b)


def _multiply_add(x: Array, factor: Array, y: Array) -> Array:
    """x + factor·y. The factors are stored negated, so that this is one fused instruction."""
    return lax.add(x, lax.mul(factor, y))


def _factor(structure: Structure, entries: Array) -> tuple[Array, Array]:
    a = dict(zip(map(tuple, np.argwhere(structure.matrix).tolist()), jnp.unstack(entries)))
    zero, sign, found = jnp.zeros((), entries.dtype), jnp.ones((), entries.dtype), []
    for k, below, right in structure.columns or ():
        swaps = []
        for i in below if structure.pivots else ():
            swap = lax.abs(a[i, k]) > lax.abs(a[k, k])
            for j in (k, *right):
                a[k, j], a[i, j] = _swapped(swap, a.get((k, j), zero), a.get((i, j), zero))
            sign = lax.select(swap, -sign, sign)
            swaps.append(swap.astype(entries.dtype))
        inverse = 1 / a[k, k]
        sign *= a[k, k] * abs(inverse)
        negated = -inverse
        lower = [lax.mul(a[i, k], negated) for i in below]
        for i, factor in zip(below, lower):
            for j in right:
                known = (i, j) in a
                a[i, j] = (
                    _multiply_add(a[i, j], factor, a[k, j]) if known else lax.mul(factor, a[k, j])
                )
        found += [inverse, *swaps, *lower, *(lax.mul(a[k, j], negated) for j in right)]
    return jnp.stack(found), sign


def _unpacked(structure: Structure, factors: Array) -> Iterator[tuple[Column, _Factors]]:
    rest = iter(jnp.unstack(factors))
    for column in structure.columns or ():
        counts = (len(column.below) * structure.pivots, len(column.below), len(column.right))
        yield column, _Factors(next(rest), *(list(islice(rest, n)) for n in counts))


def _solve(structure: Structure, factors: Array, b: Array) -> Array:
    x, steps = list(jnp.unstack(b)), list(_unpacked(structure, factors))
    for (k, below, _), own in steps:
        for i, swap in zip(below, own.swaps):
            x[k], x[i] = _swapped(swap > 0, x[k], x[i])
        for i, factor in zip(below, own.lower):
            x[i] = _multiply_add(x[i], factor, x[k])
    for (k, _, right), own in reversed(steps):
        x[k] = lax.mul(own.inverse, x[k])
        for j, factor in zip(right, own.upper):
            x[k] = _multiply_add(x[k], factor, x[j])
    return jnp.stack(x)


def _solve_transposed(structure: Structure, factors: Array, b: Array) -> Array:
    x, steps = list(jnp.unstack(b)), list(_unpacked(structure, factors))
    for (k, _, right), own in steps:
        for j, factor in zip(right, own.upper):
            x[j] = _multiply_add(x[j], factor, x[k])
        x[k] = lax.mul(own.inverse, x[k])
    for (k, below, _), own in reversed(steps):
        for i, factor in zip(below, own.lower):
            x[k] = _multiply_add(x[k], factor, x[i])
        for i, swap in reversed(list(zip(below, own.swaps))):
            x[k], x[i] = _swapped(swap > 0, x[k], x[i])
    return jnp.stack(x)
