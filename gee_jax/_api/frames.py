"""The columns and data frames of pandas and polars, as NumPy arrays. Neither is imported."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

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


@jax.tree_util.register_pytree_node_class
class Record(dict[Any, Any]):
    """A dict that keeps its order as a pytree. Its entries are also attributes, as in pandas."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"{name!r} is none of the table's names: {list(self)}.")
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(dict.values(self)), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Any) -> "Record":
        return cls(zip(names, values))


def _column(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype != object or not hasattr(values, "infer_objects"):
        return array
    # Numbers come as Python objects in a row of a mixed frame, and where some may be missing.
    values = values.infer_objects()
    numeric = getattr(values.dtype, "kind", "O") in "biuf"
    return values.to_numpy(float, na_value=np.nan) if numeric else np.asarray(values)


def _columns(frame: Any) -> dict[Any, np.ndarray]:
    names = list(frame.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"a data frame has two columns named {repeated[0]!r}. Rename one.")
    return {name: _column(frame[name]) for name in names}


def _as_array(leaf: Any) -> Any:
    if _is_a(leaf, "DataFrame"):
        return np.stack([*_columns(leaf).values()], axis=1)
    return _column(leaf) if _is_a(leaf, *_COLUMNS) else leaf


def without_tables(tree: Any) -> Any:
    """The pytree with each column as an array and each data frame as a matrix. Labels are lost."""
    return jax.tree.map(_as_array, tree) if holds_tables(tree) else tree


def _has_names(labels: Any) -> bool:
    return any(isinstance(label, str) for label in labels)


def by_names(tree: Any, shared: bool = False, kind: type = Record) -> Any:
    """The pytree with each frame as a dict if its columns have names, and other tables as arrays.

    A Series whose labels are names is a dict too, if all trajectories share it.
    """

    def converted(leaf: Any) -> Any:
        if _is_a(leaf, "DataFrame") and _has_names(leaf.columns):
            return kind(_columns(leaf))
        if shared and _is_a(leaf, "Series") and _has_names(getattr(leaf, "index", ())):
            return kind(leaf.items())
        return _as_array(leaf)

    return jax.tree.map(converted, tree) if holds_tables(tree) else tree


class Readings(NamedTuple):
    """The forms in which args is offered to the user's functions, until one works.

    Attributes:
        forms: A function that builds each, in order. Most are never needed, and some may fail.
        main: The number of the one whose error is shown if none works.
    """

    forms: list[Callable[[], Any]]
    main: int = 0


def readings_of_args(args: Any, axes: Any) -> Readings:
    """Shared tables are first offered as they are, then as dicts, and then as plain arrays."""
    if not holds_tables(args):
        return Readings([lambda: args])
    structure: Any
    tops, structure = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    try:
        parts = list(zip(tops, structure.flatten_up_to(args)))
    except ValueError:  # The axes name a frame's columns.
        return Readings([lambda: by_names(args, kind=dict)])
    given = structure.unflatten([x if axis is None else by_names(x) for axis, x in parts])
    named = structure.unflatten([by_names(x, shared=axis is None) for axis, x in parts])
    first = [lambda: given] if holds_tables(given) else []
    plainer = [lambda: by_names(args), lambda: without_tables(args)]
    return Readings([*first, lambda: named, *plainer], len(first))


def warn_of_labels(args: Any) -> None:
    """Warn if f has been given a Series whose labels could be mistaken for positions."""
    for leaf in jax.tree.leaves(args) if holds_tables(args) else ():
        labels = np.asarray(getattr(leaf, "index", ())) if _is_a(leaf, "Series") else np.zeros(0)
        if labels.dtype.kind in "iu" and (labels != np.arange(len(labels))).any():
            warnings.warn(
                "args holds a pandas Series whose index is not 0, 1, 2 and so on. The functions "
                "got it unchanged, so [i] reads it by label, and not by position. To read it by "
                "position, give its .to_numpy().",
                stacklevel=2,
            )
