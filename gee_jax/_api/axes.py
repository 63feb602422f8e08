"""`in_axes`: which arguments of a batch have an axis of trajectories."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._files import check_keys
from gee_jax._pytrees import structure_of


class Axes(NamedTuple):
    """A `jax.vmap` axis prefix for each argument. `error0` follows y0 unless it is named."""

    t_span: Any = None
    y0: Any = None
    args: Any = None
    steps: Any = None
    save_at: Any = None
    error0: Any = "y0"
    mass: Any = None
    impulses: Any = None


def read_axes(in_axes: Any) -> Axes:
    """The user's `in_axes`, with its keys checked."""
    if not isinstance(in_axes, Mapping):
        raise TypeError(f'in_axes is {in_axes!r:.60}. Give a dict such as {{"y0": 0, "args": 0}}.')
    check_keys(in_axes, Axes._fields, "in_axes")
    axes = Axes(**in_axes)
    if axes.steps is not None and not isinstance(axes.steps, int | dict):
        return axes._replace(steps=vars(axes.steps))
    return axes


def leaf_axes(name: str, prefix: Any, tree: Any) -> list[int | None]:
    """The batch axis of each leaf of `tree`, counted from the front."""
    if prefix is None:
        return [None] * len(jax.tree.leaves(tree))
    structure: Any
    tops, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        branches = structure.flatten_up_to(tree)
    except ValueError:
        raise ValueError(
            f"in_axes gives {prefix!r} for {name}, which has the structure "
            f"{structure_of(tree)}. Give one axis, or a prefix of that structure."
        ) from None
    pairs = [
        (axis, leaf) for axis, branch in zip(tops, branches) for leaf in jax.tree.leaves(branch)
    ]
    for axis, leaf in pairs:
        if axis is not None and (
            type(axis) is not int or not -np.ndim(leaf) <= axis < np.ndim(leaf)
        ):
            raise ValueError(
                f"in_axes gives the axis {axis!r} for {name}, which holds a value of shape "
                f"{np.shape(leaf)}. Give that value a batch axis, or None as its axis to share it."
            )
    return [None if axis is None else axis % np.ndim(leaf) for axis, leaf in pairs]


def flat_axes(values: Any, axes: Any) -> list[int | None]:
    """The axis of each leaf of `values`."""
    return structure_of(values).flatten_up_to(axes)


def batch_size(values: Any, axes: Any) -> int:
    """The one length of all batch axes."""
    names = {"span": "t_span", "params": "args", "control": "steps"}
    sizes = {
        (names.get(field, field), np.shape(leaf)[axis])
        for field, part, part_axes in zip(values._fields, values, axes)
        for leaf, axis in zip(jax.tree.leaves(part), flat_axes(part, part_axes))
        if axis is not None
    }
    if not sizes:
        raise ValueError('in_axes batches nothing. Name an argument with a batch axis: {"y0": 0}.')
    if len({size for _, size in sizes}) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sorted(sizes))
        raise ValueError(f"the batch sizes differ: {found}. Give each the same length.")
    return sizes.pop()[1]
