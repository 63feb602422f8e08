"""The LU factors of a small matrix and their use, written out entry by entry."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._solver.steppers.linear.entries import Vector, in_form_of, listed
from gee_jax._solver.steppers.linear.markowitz import Column
from gee_jax._solver.steppers.linear.structure import Structure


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


def _swapped(swap: Array, a: Array, b: Array) -> tuple[Array, Array]:
    return lax.select(swap, b, a), lax.select(swap, a, b)


def _multiply_add(x: Array, weight: Array, y: Array) -> Array:
    """x + weight·y. The factors are stored negated, so that this is one fused instruction."""
    return lax.add(x, lax.mul(weight, y))


def factor(structure: Structure, entries: Vector) -> tuple[Vector, Array]:
    """The factors and the sign of the determinant, from the nonzeros of the matrix."""
    places = zip(structure.matrix.rows.tolist(), structure.matrix.columns.tolist())
    a = dict(zip(places, listed(entries)))
    dtype = a[0, 0].dtype
    zero, sign, found = jnp.zeros((), dtype), jnp.ones((), dtype), []
    for k, below, right in structure.columns or ():
        swaps = []
        for i in below if structure.pivots else ():
            swap = lax.abs(a[i, k]) > lax.abs(a[k, k])
            for j in (k, *right):
                a[k, j], a[i, j] = _swapped(swap, a.get((k, j), zero), a.get((i, j), zero))
            sign = lax.select(swap, -sign, sign)
            swaps.append(swap.astype(dtype))
        inverse = 1 / a[k, k]
        sign *= a[k, k] * abs(inverse)
        negated = -inverse
        lower = [lax.mul(a[i, k], negated) for i in below]
        for i, weight in zip(below, lower):
            for j in right:
                known = (i, j) in a
                a[i, j] = (
                    _multiply_add(a[i, j], weight, a[k, j]) if known else lax.mul(weight, a[k, j])
                )
        found += [inverse, *swaps, *lower, *(lax.mul(a[k, j], negated) for j in right)]
    return in_form_of(entries, found), sign


def _unpacked(structure: Structure, factors: Vector) -> Iterator[tuple[Column, _Factors]]:
    rest = iter(listed(factors))
    for column in structure.columns or ():
        counts = (len(column.below) * structure.pivots, len(column.below), len(column.right))
        yield column, _Factors(next(rest), *(list(islice(rest, n)) for n in counts))


def solve(structure: Structure, factors: Vector, b: Vector) -> Vector:
    """A⁻¹·b."""
    x, steps = listed(b), list(_unpacked(structure, factors))
    for (k, below, _), own in steps:
        for i, swap in zip(below, own.swaps):
            x[k], x[i] = _swapped(swap > 0, x[k], x[i])
        for i, weight in zip(below, own.lower):
            x[i] = _multiply_add(x[i], weight, x[k])
    for (k, _, right), own in reversed(steps):
        x[k] = lax.mul(own.inverse, x[k])
        for j, weight in zip(right, own.upper):
            x[k] = _multiply_add(x[k], weight, x[j])
    return in_form_of(b, x)


def solve_transposed(structure: Structure, factors: Vector, b: Vector) -> Vector:
    """A⁻ᵀ·b."""
    x, steps = listed(b), list(_unpacked(structure, factors))
    for (k, _, right), own in steps:
        for j, weight in zip(right, own.upper):
            x[j] = _multiply_add(x[j], weight, x[k])
        x[k] = lax.mul(own.inverse, x[k])
    for (k, below, _), own in reversed(steps):
        for i, weight in zip(below, own.lower):
            x[k] = _multiply_add(x[k], weight, x[i])
        for i, swap in reversed(list(zip(below, own.swaps))):
            x[k], x[i] = _swapped(swap > 0, x[k], x[i])
    return in_form_of(b, x)
