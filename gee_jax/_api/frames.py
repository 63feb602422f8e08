"""The columns and data frames of pandas and polars, as NumPy arrays. Neither is imported."""

import sys
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("pandas", "polars")
_COLUMNS = ("Series", "Index")


def _is_a(value: Any, *kinds: str) -> bool:
    modules = filter(None, map(sys.modules.get, _LIBRARIES))
    return any(isinstance(value, getattr(module, kind, ())) for module in modules for kind in kinds)


def holds_tables(tree: Any) -> bool:
    """Whether any leaf of a pytree is a column or a data frame."""
    if not any(map(sys.modules.get, _LIBRARIES)):
        return False
    return any(_is_a(leaf, "DataFrame", *_COLUMNS) for leaf in jax.tree.leaves(tree))


def _column(values: Any) -> np.ndarray:
    array = np.asarray(values)
    # The types of pandas that allow missing values may come out as Python objects.
    if array.dtype == object and getattr(values.dtype, "kind", "O") in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    return array


def _columns(frame: Any) -> dict[Any, np.ndarray]:
    names = list(frame.columns)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"a data frame has two columns named {repeated[0]!r}. Rename one.")
    return {name: _column(frame[name]) for name in names}


def without_tables(tree: Any, by_name: bool = False) -> Any:
    """The pytree with each column as an array, whose index is dropped.

    A data frame becomes a matrix, or with `by_name` a dict of its columns.
    """

    def converted(leaf: Any) -> Any:
        if _is_a(leaf, "DataFrame"):
            return _columns(leaf) if by_name else np.stack([*_columns(leaf).values()], axis=1)
        return _column(leaf) if _is_a(leaf, *_COLUMNS) else leaf

    return jax.tree.map(converted, tree) if holds_tables(tree) else tree


def readings_of_args(args: Any, axes: Any) -> list[Any]:
    """The forms in which to offer args to the user's functions, until one works.

    A table that all trajectories share is first offered as it is, since f may use its labels.
    """
    if not holds_tables(args):
        return [args]
    plain = without_tables(args, by_name=True)
    structure: Any
    tops, structure = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    try:
        parts = zip(tops, structure.flatten_up_to(args), structure.flatten_up_to(plain))
    except ValueError:
        return [plain]
    first = structure.unflatten([given if axis is None else new for axis, given, new in parts])
    return [first, plain] if holds_tables(first) else [plain]
