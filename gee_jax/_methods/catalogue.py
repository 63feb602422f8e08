"""The methods that ship with the library."""

import os
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from gee_jax._files import PathLike, check_readable, suggestion
from gee_jax._methods.file import MAX_BYTES, STIFF_FORMAT, load_method
from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._methods.tableau import Tableau

DEFAULT_METHOD = "gee6s"

STIFF_METHOD = "rodas5p"
AUTO, DEFAULT = "auto", "default"

MethodLike = Tableau | Rosenbrock | PathLike


@cache
def _catalogue() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    bundled = package / "_catalogue"
    folder = bundled if bundled.is_dir() else package.parent / "methods"
    files = {path.stem: path for path in sorted(folder.glob("*.json"))}
    return files | {"stiff": files[STIFF_METHOD], DEFAULT: files[DEFAULT_METHOD]}


def list_methods(*, stiff: bool = False) -> list[str]:
    """The names of the catalogue's explicit methods, or of its stiff ones.

    Args:
        stiff: List the stiff ones.
    """
    return [
        name
        for name, path in _catalogue().items()
        if name == path.stem and (STIFF_FORMAT.encode() in path.read_bytes()) == stiff
    ]


def method_path(name_or_path: PathLike) -> Path:
    """The file behind a catalogue name or a path."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(
            f"method is {name_or_path!r:.60}. Give a catalogue name, a file's path or a Tableau."
        )
    if name_or_path in _catalogue():
        return _catalogue()[str(name_or_path)]
    if name_or_path == AUTO and not os.path.exists(AUTO):
        raise ValueError(
            f'method is "auto", which is a choice between {DEFAULT_METHOD!r} and '
            f"{STIFF_METHOD!r}. Name one of them."
        )
    if not os.path.exists(name_or_path):
        raise ValueError(
            f"method {str(name_or_path)!r} is neither in the catalogue nor a file. "
            + suggestion(name_or_path, [*_catalogue(), AUTO])
        )
    return Path(name_or_path)


def get_method(name_or_path: MethodLike) -> Any:
    """The method with this catalogue name, or in this file: a `Tableau`, unless it is stiff.

    Args:
        name_or_path: A name from `list_methods`, "default", "stiff", or a method's file.

    Example:
        >>> import gee_jax as gee
        >>> gee.get_method("glee35")
        <Tableau glee35: order 3, 5 stages, γ = 0>
    """
    if isinstance(name_or_path, Tableau | Rosenbrock):
        return name_or_path
    path = method_path(name_or_path)
    if name_or_path in _catalogue():
        return _verified(path, b"")
    check_readable(path, MAX_BYTES)
    return _verified(path, path.read_bytes())


@lru_cache(maxsize=64)
def _verified(path: Path, content: bytes) -> Tableau | Rosenbrock:
    """Verifying is slow, so it is repeated only when a file's content changes."""
    return load_method(path)
