"""Checks on y0, and on what the user's functions return."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.tracing import is_array
from gee_jax._pytrees import structure_of

_SUPPORTED = (np.float32, np.float64, np.complex64, np.complex128)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex) or (is_array(value) and not value.ndim)


def is_number_list(value: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, perhaps nested, which may mean an array."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(_is_number(item) or is_number_list(item) for item in value)
    )


def as_array(value: Any) -> Any:
    """The value as an array, which stays on the host if the value is there."""
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return value if isinstance(value, jax.Array) else (jnp if traced else np).asarray(value)


def with_arrays(tree: Any) -> Any:
    """The pytree with each list of numbers made one array."""
    return jax.tree.map(
        lambda x: as_array(x) if is_number_list(x) else x, tree, is_leaf=is_number_list
    )


def state_dtypes(leaves: list[Any]) -> list[np.dtype]:
    """The dtype of each leaf of y0. Integers and Python numbers follow the float arrays."""
    for leaf in leaves:
        if not (is_array(leaf) or _is_number(leaf)):
            raise TypeError(f"y0 holds {leaf!r:.60}. Give arrays or numbers, in any pytree.")
    avals = list(map(jax.typeof, leaves))
    if not avals:
        raise ValueError("y0 is empty. Give at least one number.")
    firm = [a.dtype for a in avals if jnp.issubdtype(a.dtype, jnp.inexact) and not a.weak_type]
    for dtype in firm:
        if dtype not in _SUPPORTED:
            raise TypeError(f"y0 has dtype {dtype}, too coarse for an error. Cast it to float32.")
    real = max((jnp.finfo(d).dtype for d in firm), key=lambda d: d.itemsize, default=None)
    real = real or jax.dtypes.canonicalize_dtype(float)

    def dtype_of(aval: Any) -> np.dtype:
        if aval.dtype in firm and not aval.weak_type:
            return aval.dtype
        return np.result_type(real, np.complex64) if aval.dtype.kind == "c" else real

    return list(map(dtype_of, avals))


def conform_slope(slope: Any, y: Any, name: str = "f") -> Any:
    """Convert a function's result to the structure, shapes and dtypes of y, or raise."""
    structure = structure_of(y)
    try:
        parts = structure.flatten_up_to(slope)
    except ValueError:
        parts = [None]
    if any(part is None or isinstance(part, dict) for part in parts):
        raise TypeError(
            f"{name} returned the structure {structure_of(slope)}, but y has the structure "
            f"{structure}. Return the {_noun(name)} in the structure of y0."
        )
    places = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(y)]
    return structure.unflatten(map(partial(_conform_leaf, name), parts, jax.tree.leaves(y), places))


def _noun(name: str) -> str:
    return "derivative" if name == "f" else "value"


def _conform_leaf(name: str, part: Any, like: jax.Array, place: str) -> jax.Array:
    for entry in jax.tree.leaves(part):
        aval = jax.typeof(entry)
        lossless = (
            jnp.issubdtype(aval.dtype, jnp.integer)
            or aval.dtype == bool
            or (
                (aval.weak_type or jnp.finfo(aval.dtype).dtype == jnp.finfo(like.dtype).dtype)
                and (aval.dtype.kind != "c" or like.dtype.kind == "c")
            )
        )
        if not lossless:
            raise TypeError(
                f"{name} returned dtype {aval.dtype} for y{place}, which has dtype {like.dtype}. "
                f"The state's dtype decides the precision: cast args and {name}'s constants to "
                f"{like.dtype}, or y0 to {aval.dtype}."
            )
    array = jnp.asarray(jax.tree.map(lambda entry: jnp.asarray(entry, like.dtype), part))
    if array.shape != like.shape:
        raise ValueError(
            f"{name} returned shape {array.shape} for y{place}, which has shape {like.shape}. "
            f"Return one {_noun(name)} for each component of y."
        )
    return array


def conform_resets(states: list[Any], y: Any) -> list[Any]:
    """Check the state that each reset returned."""
    return [conform_slope(state, y, "reset") for state in states]


def conform_impulse(state: Any, y: Any) -> Any:
    """Check the state that an impulse returned."""
    return conform_slope(state, y, "the function of impulses")


def conform_event_values(results: list[Any], y: Any) -> list[jax.Array]:
    """Check that each event returned real numbers."""
    arrays = [jnp.asarray(values) for values in results]
    for values in arrays:
        if not values.size or values.dtype.kind != "f":
            raise TypeError(
                f"event returned {values.dtype} of shape {values.shape}. Return real numbers that "
                "change sign at the event, such as y[0] - 1 in place of y[0] > 1."
            )
    widest = max((jnp.finfo(a.dtype).dtype for a in jax.tree.leaves(y)), key=lambda d: d.itemsize)
    return [values.astype(widest) for values in arrays]


def conform_saved(saved: Any, y: Any) -> Any:
    """Check that `save_fn` returned floats."""
    saved = jax.tree.map(jnp.asarray, saved)
    dtypes = [leaf.dtype.name for leaf in jax.tree.leaves(saved)]
    if not dtypes or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        raise TypeError(f"save_fn returned the dtypes {dtypes}. Return arrays of floats.")
    return saved


def like_state(name: str, value: Any, structure: Any) -> list[Any]:
    """A value for each leaf of y, from one value for all or from a pytree like y."""
    if _is_number(value) or is_array(value):
        if structure.num_leaves > 1 and np.ndim(value) == 1 and len(value) == structure.num_leaves:
            return list(value)
        return [value] * structure.num_leaves
    try:
        return [x if _is_number(x) else as_array(x) for x in structure.flatten_up_to(value)]
    except ValueError:
        raise ValueError(
            f"{name} has the structure {structure_of(value)}, but y0 has the structure "
            f"{structure}. Give one number, or a pytree like y0."
        ) from None
