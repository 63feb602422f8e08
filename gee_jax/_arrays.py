"""Small operations on the arrays of one trajectory."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

Array = jax.Array
Arrays = list[jax.Array]
Shape = jax.ShapeDtypeStruct
Tree = TypeVar("Tree")
# A condition, and the status code that applies if it holds.
Case = tuple[ArrayLike, int]

# Up to this many entries, comparing with all beats a binary search.
_SHORT_TABLE = 8


def scaled(factor: Array, array: Array) -> Array:
    """An array times a real number, in the array's dtype."""
    same = factor.dtype == array.dtype
    return lax.mul(factor if same else lax.convert_element_type(factor, array.dtype), array)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """One of two pytrees of the same shapes and dtypes."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, a, b), chosen, otherwise
    )


def zeros_like(tree: Tree) -> Tree:
    """Zeros in the shapes of a pytree."""
    return jax.tree.map(lambda a: lax.full(a.shape, 0, a.dtype), tree)


def added(left: Tree, right: Tree) -> Tree:
    """The sum of two pytrees."""
    return jax.tree.map(lax.add, left, right)


def at_least(value: Array, floor: ArrayLike) -> Array:
    """The larger of two values, in a quarter of `max`'s instructions. A NaN floor is ignored."""
    return jnp.where(value < floor, floor, value)


def at_most(value: Array, ceiling: ArrayLike) -> Array:
    """The smaller of two values; see `at_least`."""
    return jnp.where(value > ceiling, ceiling, value)


def direction_of(array: Array) -> Array:
    """Each entry over its size, or 0. The kernel has no `sign` of complex numbers."""
    if not jnp.iscomplexobj(array):
        return lax.sign(array)
    size = at_least(lax.abs(array), jnp.finfo(array.dtype).tiny)
    return lax.complex(array.real / size, array.imag / size)


def largest(arrays: Iterable[Array], dtype: DTypeLike) -> Array:
    """The largest entry of any array; NaN if there is one."""
    maxima = (lax.reduce_max(a, range(a.ndim)) if a.ndim else a for a in arrays if a.size)
    return reduce(lax.max, (a if a.dtype == dtype else a.astype(dtype) for a in maxima))


def any_entry(flags: Iterable[Array]) -> Array:
    """Whether any entry of any array is true."""
    return reduce(jnp.logical_or, (each.any() for each in flags))


def norm(arrays: Iterable[Array], dtype: DTypeLike) -> Array:
    """The maximum norm."""
    return largest(map(lax.abs, arrays), dtype)


def counted(count: Array, happened: Array) -> Array:
    """The count, plus 1 if something happened."""
    return lax.add(count, lax.convert_element_type(happened, count.dtype))


def first_code(*cases: Case, otherwise: Array) -> Array:
    """The status code of the first case that holds."""
    code = otherwise
    for holds, case in reversed(cases):
        code = code if holds is False else lax.select(holds, np.int32(case), code)
    return code


def look_up(table: Array, slot: Array) -> Array:
    """table[slot], with the slot clipped to the table."""
    return lax.dynamic_index_in_dim(table, slot, keepdims=False, allow_negative_indices=False)


def store(table: Array, slot: Array, wanted: Array, value: Array) -> Array:
    """The table with `value` in a slot, if that is wanted and the slot exists."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(value.ndim)), (0,), (0,))
    index = lax.select(wanted, slot, np.int32(len(table)))[None]
    return lax.scatter(table, index, value, numbers, unique_indices=True, mode="drop")


def taken(vector: Any, positions: Any) -> Array:
    """vector[positions], for positions that are sure to lie within it."""
    if not np.size(positions):
        return jnp.zeros(np.shape(positions), vector.dtype)
    if (
        not isinstance(positions, jax.Array)
        and np.ndim(positions) == 1
        and (np.diff(positions) == 1).all()
    ):
        return lax.slice_in_dim(vector, int(positions[0]), int(positions[-1]) + 1)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, _as_indices(positions), numbers, (1,), mode="promise_in_bounds")


def added_at(vector: Array, positions: Any, values: Array) -> Array:
    """The vector with values added at positions that are sure to lie within it, and may repeat."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(
        vector, _as_indices(positions), values, numbers, mode="promise_in_bounds"
    )


def set_at(vector: Array, positions: Any, values: Array) -> Array:
    """The vector with new values at distinct positions that are sure to lie within it."""
    numbers, indices = lax.ScatterDimensionNumbers((), (0,), (0,)), _as_indices(positions)
    return lax.scatter(
        vector, indices, values, numbers, unique_indices=True, mode="promise_in_bounds"
    )


def _as_indices(positions: Any) -> Any:
    """Known positions stay a NumPy array, so that the program holds them as one constant."""
    if isinstance(positions, jax.Array):
        return lax.expand_dims(positions, [positions.ndim])
    return np.asarray(positions, np.int32)[..., None]


def count_up_to(table: Array, limit: Array, *, loops: bool = True) -> Array:
    """How many entries of a sorted table are at most `limit`.

    A long table is searched by bisection, unless `loops` are too dear, as on a GPU.
    """
    length = len(table)
    if not loops:
        return (table <= limit).sum(dtype=jnp.int32)
    if length <= _SHORT_TABLE:
        return reduce(lax.add, (table <= limit).astype(jnp.int32))

    def halve(level: Array, count: Array) -> Array:
        trial = count + (jnp.int32(1 << (length.bit_length() - 1)) >> level)
        return jnp.where((trial <= length) & (look_up(table, trial - 1) <= limit), trial, count)

    return lax.fori_loop(jnp.int32(0), jnp.int32(length.bit_length()), halve, jnp.int32(0))


def with_derivative_of(value: Array, source: Array) -> Array:
    """`value`, differentiated as if it were `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def detached_unless(condition: Array, tree: Tree) -> Tree:
    """The tree, through which no derivative passes unless the condition holds, not even a NaN."""

    def guarded(x: Array) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return lax.select(condition, x, lax.stop_gradient(x)) if inexact else x

    return jax.tree.map(guarded, tree)


def shapes_of(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`jax.eval_shape`, with the type of the function's result."""
    return jax.eval_shape(function, *arguments)


def bytes_of(tree: Any) -> int:
    """The memory that arrays of these shapes take."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@jax.custom_jvp
def only_derivative_of(value: Array, source: Array) -> Array:
    """Like `with_derivative_of`, but `source` is not computed unless it is differentiated."""
    return value


only_derivative_of.defjvps(None, lambda tangent, *_: tangent)
