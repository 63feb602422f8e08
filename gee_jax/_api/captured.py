"""The values that a function reads from outside itself.

`jax.jit` would go on using a global's old value after the user changed it, and we would mark that
answer `ok`. Comparing these snapshots tells when a function must be traced again.
"""

import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from gee_jax._solver.program import comparable

Snapshot = dict[tuple[Any, ...], Hashable]

_MAX_VALUES = 5000
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "builtins", "typing", "equinox", "flax", "math")


def snapshot(root: Any) -> Snapshot | None:
    """What `root` can reach, by path; None if that is too much to compare on each call."""
    found: Snapshot = {}
    seen: set[int] = set()
    pending: list[tuple[tuple[Any, ...], Any, frozenset[str]]] = [((), root, frozenset())]
    while pending:
        path, value, names = pending.pop()
        if len(found) + len(seen) > _MAX_VALUES:
            return None
        if isinstance(value, np.ndarray):
            found[path] = (value.shape, value.dtype, hash(value.tobytes()))
        elif isinstance(value, int | float | complex | str | np.generic | None):
            found[path] = repr(value)
        elif isinstance(value, jax.Array):
            found[path] = comparable(value)
        elif id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, types.FunctionType):
                found[path], names = value.__code__, frozenset(_names(value.__code__))
            elif callable(value) and _from_library(value):
                found[path] = comparable(value)
            pending += [((*path, key), item, names) for key, item in _contents(value, names)]
    return found


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _from_library(value: Any) -> bool:
    module = value.__name__ if isinstance(value, types.ModuleType) else None
    return str(module or getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES


def _contents(value: Any, names: frozenset[str]) -> Iterator[tuple[Any, Any]]:
    """`names` are those that the nearest function's code mentions."""
    if isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif _from_library(value):
        return
    elif isinstance(value, types.FunctionType):
        yield from ((name, value.__globals__[name]) for name in names & value.__globals__.keys())
        yield from ((-1, value.__defaults__), (-2, value.__kwdefaults__))
        for i, cell in enumerate(value.__closure__ or ()):
            if cell != types.CellType():
                yield i, cell.cell_contents
    elif isinstance(value, types.ModuleType):
        yield from ((name, vars(value)[name]) for name in names & vars(value).keys())
    elif isinstance(value, type):
        for depth, base in enumerate(value.__mro__):
            for name, item in vars(base).items():
                if name == "__call__" or not name.startswith("_") or name[1] != "_":
                    yield (depth, name), getattr(item, "fget", item)
    else:
        yield from getattr(value, "__dict__", {}).items()
        yield from ((name, getattr(value, name, None)) for name in getattr(value, "__slots__", ()))
        yield -1, type(value)


def changed(old: Snapshot, new: Snapshot, ignored: set[Any] | None = None) -> set[Any]:
    """The paths at which two snapshots differ, but for those within the ignored paths."""
    return {
        path
        for path in old.keys() | new.keys()
        if old.get(path) != new.get(path)
        and not any(path[: len(prefix)] == prefix for prefix in ignored or ())
    }
