"""The methods that ship with the library."""

import os
from functools import cache, lru_cache
from pathlib import Path

from gee_jax._files import PathLike, check_readable, suggestion
from gee_jax._methods.file import MAX_BYTES, load_method
from gee_jax._methods.tableau import Tableau

DEFAULT_METHOD = "gee6"

MethodLike = Tableau | PathLike


@cache
def _catalogue() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    bundled = package / "_catalogue"
    folder = bundled if bundled.is_dir() else package.parent / "methods"
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def list_methods() -> list[str]:
    """The names in the catalogue."""
    return list(_catalogue())


def method_path(name_or_path: PathLike) -> Path:
    """The file behind a catalogue name or a path."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(
            f"method is {name_or_path!r:.60}. Give a catalogue name, a file's path or a Tableau."
        )
    if name_or_path in _catalogue():
        return _catalogue()[str(name_or_path)]
    if not os.path.exists(name_or_path):
        raise ValueError(
            f"method {str(name_or_path)!r} is neither in the catalogue nor a file. "
            + suggestion(name_or_path, list_methods())
        )
    return Path(name_or_path)


def get_method(name_or_path: MethodLike) -> Tableau:
    """The method with this catalogue name, or in this tableau file.

    Example:
        >>> import gee_jax as gee
        >>> gee.get_method("glee35")
        <Tableau glee35: order 3, 5 stages, γ = 0>
    """
    if isinstance(name_or_path, Tableau):
        return name_or_path
    path = method_path(name_or_path)
    if name_or_path in _catalogue():
        return _verified(path, b"")
    check_readable(path, MAX_BYTES)
    return _verified(path, path.read_bytes())


@lru_cache(maxsize=64)
def _verified(path: Path, content: bytes) -> Tableau:
    """Verifying is slow, so it is repeated only when a file's content changes."""
    return load_method(path)
