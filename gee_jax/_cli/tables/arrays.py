"""A table from a `.npy` or `.npz` file. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Sequence
from tokenize import TokenError
from typing import Any

import numpy as np

from gee_jax._cli.tables.columns import RESULT_FILE, Column, component_of, named_in
from gee_jax._files import check_readable

MAX_BYTES = 1 << 31
_DAMAGE = (ValueError, EOFError, MemoryError, OverflowError, RuntimeError, SyntaxError, TokenError)


def _load(path: str) -> Any:
    check_readable(path, MAX_BYTES)
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content:
            size = sum(entry.file_size for entry in content.zip.infolist())
            if size <= MAX_BYTES:
                return {name: np.asarray(array) for name, array in content.items()}
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            "it is damaged, or holds Python objects, which are never read. Save plain arrays of "
            "numbers with numpy.save or numpy.savez."
        ) from None
    raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}. Split it.")


def _unnamed(array: np.ndarray, size: int | None, parameters: Sequence[str]) -> dict[str, Any]:
    """A plain matrix holds y0, and then the model's parameters in their order, or none of them."""
    table = array.reshape(-1, 1) if array.ndim == 1 else array
    if table.ndim != 2 or (
        size is not None and table.shape[1] not in (size, size + len(parameters))
    ):
        raise ValueError(
            f"the array has shape {array.shape}. Give a row a trajectory, with the {size or 'n'} "
            f"components of y0 and then all or none of {list(parameters)}; or name them in a .npz."
        )
    size = size or table.shape[1]
    return {"y0": table[:, :size]} | dict(zip(parameters, table[:, size:].T))


def read_arrays(
    path: str, size: int | None, parameters: Sequence[str], ignored: Sequence[str]
) -> list[Column]:
    """The columns of the file but those ignored. `size` is that of y0, if it is known."""
    content = _load(path)
    if isinstance(content, dict) and {"format", "version", "ys"} <= content.keys():
        raise ValueError(RESULT_FILE)
    if not isinstance(content, dict):
        names = content.dtype.names
        content = {n: content[n] for n in names} if names else _unnamed(content, size, parameters)
    columns, dropped = [], named_in(list(content), ignored)
    for name, array in (entry for i, entry in enumerate(content.items()) if i not in dropped):
        if array.ndim == 2 and component_of(name) == 0:
            columns += [Column(f"y0[{i}]", name, np.array(x)) for i, x in enumerate(array.T)]
        elif array.ndim == 1:
            columns.append(Column(name, f"array {name}", np.array(array)))
        else:
            raise ValueError(f"{name} has shape {array.shape}. Give one value for each trajectory.")
    return columns
