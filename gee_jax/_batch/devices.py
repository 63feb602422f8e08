"""A batch spread over devices. Each solves its share alone, with no communication."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from gee_jax._api.solution import Solution
from gee_jax._backends.compiled import jit_for
from gee_jax._batch.flat import Batch, Layout, solve_rows


def choose_mesh(batch: Batch, mesh: Any) -> Any:
    """The given mesh, that of the inputs, or all local devices; None for one device."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh is {mesh!r:.60}. Give a jax.sharding.Mesh, or None.")
        return mesh
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        return None if context.manual_axes else context
    arrays = [a for a in (*batch.rows, *batch.shared) if isinstance(a, jax.Array)]
    concrete = [a for a in arrays if not isinstance(a, jax.core.Tracer)]
    for array in concrete:
        if isinstance(array.sharding, NamedSharding) and array.sharding.num_devices > 1:
            return array.sharding.mesh
    for array in arrays:
        if (found := jax.typeof(array).sharding.mesh).size > 1:
            return found
    devices = jax.local_devices()[: batch.size]
    if len(devices) < 2 or any(a.committed for a in concrete):
        return None
    return Mesh(np.array(devices), ("batch",))


def solve_on_mesh(batch: Batch, mesh: Any) -> Solution:
    """Split the batch over all axes of the mesh."""
    return jit_for(_sharded, (batch.layout, mesh))(batch.rows, batch.shared)


def _sharded(static: tuple[Layout, Any], rows: list[Any], shared: list[Any]) -> Solution:
    layout, mesh = static
    size, split = len(rows[0]), jax.P(mesh.axis_names)
    padding = math.ceil(size / mesh.size) * mesh.size - size
    if padding:
        rows = [jnp.concatenate([a, jnp.repeat(a[-1:], padding, axis=0)]) for a in rows]
    explicit = AxisType.Explicit in mesh.axis_types
    if explicit:
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, split))
        shared = jax.sharding.reshard(shared, NamedSharding(mesh, jax.P()))
    solution = jax.shard_map(
        partial(solve_rows, layout), mesh=mesh, in_specs=(split, jax.P()), out_specs=split
    )(rows, shared)
    if padding and explicit:
        solution = jax.sharding.reshard(solution, NamedSharding(mesh, jax.P()))
    return jax.tree.map(lambda a: a[:size], solution) if padding else solution
