"""A short vector as its single numbers.

A GPU runs arithmetic on single numbers as one kernel. Each time that they are stacked into a vector
and taken apart again, it starts another.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array


@jax.tree_util.register_pytree_node_class
class Entries:
    """It adds, subtracts and multiplies as a vector does, with another vector or with a number."""

    __array_ufunc__ = None  # NumPy's numbers then leave the operation to this class.

    def __init__(self, entries: Iterable[Array]) -> None:
        self._entries = tuple(entries)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._entries)

    def _with(self, operation: Callable[[Any, Any], Array], other: Any) -> "Entries":
        is_vector = isinstance(other, Entries) or jnp.ndim(other)
        return Entries(map(operation, self, other if is_vector else [other] * len(self._entries)))

    def __add__(self, other: Any) -> "Entries":
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> "Entries":
        return self._with(operator.sub, other)

    def __mul__(self, other: Any) -> "Entries":
        return self._with(operator.mul, other)

    __rmul__ = __mul__

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self._entries, None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Iterable[Array]) -> "Entries":
        return cls(entries)


# An array with one axis, or `Entries`.
Vector = Any


def listed(vector: Vector) -> list[Array]:
    """The single numbers of a vector."""
    return list(vector if isinstance(vector, Entries) else jnp.unstack(vector))


def in_form_of(like: Vector, entries: Iterable[Array]) -> Vector:
    """Single numbers as the same kind of vector as another."""
    return Entries(entries) if isinstance(like, Entries) else jnp.stack(list(entries))
