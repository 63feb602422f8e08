"""A request as flat lists of batched and shared arrays, and the compiled solve of such lists."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.axes import flat_axes
from gee_jax._api.request import Request, Spec
from gee_jax._api.solution import Solution
from gee_jax._api.trajectory import solve_trajectory
from gee_jax._backends.choice import compacts
from gee_jax._backends.compiled import jit_for


class Layout(NamedTuple):
    """How to put the lists back together."""

    spec: Spec
    structure: Any
    batched: tuple[bool, ...]


class Batch(NamedTuple):
    """`rows` have the batch axis first."""

    layout: Layout
    rows: list[Any]
    shared: list[Any]

    @property
    def size(self) -> int:
        """The number of trajectories."""
        return len(self.rows[0])


def flatten(request: Request) -> Batch:
    """Sort a request's arrays into batched and shared."""
    leaves, structure = jax.tree.flatten(request.values)
    axes = flat_axes(request.values, request.axes)
    rows = [
        (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0) if axis else leaf
        for leaf, axis in zip(leaves, axes)
        if axis is not None
    ]
    shared = [leaf for leaf, axis in zip(leaves, axes) if axis is None]
    return Batch(Layout(request.spec, structure, tuple(a is not None for a in axes)), rows, shared)


def solve_rows(layout: Layout, rows: list[Any], shared: list[Any]) -> Solution:
    """Solve a batch on one device."""
    return jit_for(_solve_rows, layout)(rows, shared)


def solve_rows_eagerly(layout: Layout, rows: list[Any], shared: list[Any]) -> Solution:
    """The same outside `jit`, where a back end may want the host between its steps."""
    if compacts(layout.spec.plan, layout.spec.backend, [*rows, *shared]):
        return _solve_rows(layout, rows, shared, staged=True)
    return solve_rows(layout, rows, shared)


def _solve_rows(
    layout: Layout, rows: list[Any], shared: list[Any], staged: bool = False
) -> Solution:
    def one(row: list[Any]) -> Solution:
        sources = {True: iter(row), False: iter(shared)}
        values = layout.structure.unflatten([next(sources[flag]) for flag in layout.batched])
        return solve_trajectory(layout.spec, values, staged=staged)

    return jax.lax.map(one, rows) if layout.spec.plan.model.writes_refs else jax.vmap(one)(rows)
