"""Trajectories picked from a batch, and a solution as a table with a row for each time."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from gee_jax._api.frames import without_tables

Columns = list[tuple[str, np.ndarray]]


def picked(batch: Any, size: int, index: Any) -> Any:
    """A pytree with each leaf indexed along its first axis, which has this size."""
    if isinstance(index, tuple) or index is None:
        raise IndexError(
            f"the index is {index!r:.60}, but only trajectories can be picked. Give a number, a "
            "slice or a mask. For times and components, index ys, as in sols.ys[:, -1]."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(index)):
        index = jax.numpy.asarray(index)
    elif not isinstance(index, slice):
        index = np.asarray(without_tables(index), None if np.size(index) else int)
        # JAX would clamp an index that is out of range.
        try:
            np.broadcast_to(False, size)[index]
        except IndexError as error:
            raise IndexError(f"the batch has {size:,} trajectories, and {error}.") from None

    def rows(a: Any) -> Any:
        traced = isinstance(a, jax.core.Tracer) or isinstance(index, jax.core.Tracer)
        if traced or not getattr(a, "is_fully_addressable", True):
            return jax.numpy.asarray(a)[index]
        # On the host, since indexing on the device compiles anew for each length.
        found = np.asarray(a)[index]
        with jax.enable_x64(True):
            return jax.device_put(found) if isinstance(a, jax.Array) else found

    return jax.tree.map(rows, batch)


def result_columns(solution: Any, status: np.ndarray) -> Columns:
    """The columns from `t` on, over trajectories and times, given each trajectory's status."""
    shape = (status.size, int(np.prod(solution.ts.shape[solution.ok.ndim :])))
    columns = [("t", np.asarray(solution.ts).reshape(shape))]
    for name, tree in (("y", solution.ys), ("error", solution.errors)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            own = leaf.shape[solution.ts.ndim :]
            flat = np.asarray(leaf).reshape(*shape, int(np.prod(own)))
            start = name + "".join(_key(entry) for entry in path)
            columns += [
                (f"{start}[{i}]" if own or not path else start, flat[..., i])
                for i in range(flat.shape[-1])
            ]
    each = {"ok": solution.ok, "status": status, "steps": solution.stats.steps}
    each |= {"crossings": solution.crossings.count} if solution.crossings else {}
    return columns + [(name, np.asarray(x).reshape(-1, 1)) for name, x in each.items()]


def _key(entry: Any) -> str:
    is_dict = isinstance(entry, jax.tree_util.DictKey)
    return f".{entry.key}" if is_dict else jax.tree_util.keystr((entry,))


def real_columns(columns: Iterable[tuple[str, np.ndarray]]) -> Iterator[tuple[str, np.ndarray]]:
    """The columns, with each complex one as two."""
    for name, values in columns:
        if values.dtype.kind == "c":
            yield from ((f"{name}.re", values.real), (f"{name}.im", values.imag))
        else:
            yield name, values


def data_frame(solution: Any) -> Any:
    """See `Solution.to_dataframe`."""
    try:
        import pandas as pd
    except ModuleNotFoundError:
        raise ImportError("to_dataframe needs pandas. Install it: pip install pandas") from None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(solution)):
        raise TypeError("to_dataframe needs the values. Call it outside jit, vmap and grad.")
    results = result_columns(solution, np.asarray(solution.status))
    times = results[0][1]
    # Padding has no time.
    kept = np.isfinite(times)
    columns = real_columns([("trajectory", np.arange(len(times))[:, None]), *results])
    return pd.DataFrame({name: np.broadcast_to(x, times.shape)[kept] for name, x in columns})
