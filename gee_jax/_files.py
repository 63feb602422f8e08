"""Reading users' text files as they really save them, and writing files atomically."""

import codecs
import difflib
import os
import secrets
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_readable(path: PathLike, limit: int) -> None:
    """Refuse what is no regular file, or is larger than `limit` bytes."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    size = os.path.getsize(path)
    if size > limit:
        raise ValueError(f"{path} has {size:,} bytes; the limit is {limit:,}. Use a smaller file.")


def read_text(path: PathLike, limit: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Western code page, with plain newlines."""
    check_readable(path, limit)
    data = Path(path).read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Numbers and keys are ASCII, so a wrong guess can only garble a label.
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            advice = f"{path} is not UTF-8, and was read as Windows-1252. Check its labels."
            warnings.warn(advice, UnicodeWarning, stacklevel=2)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if even + odd > len(data[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def check_writable(path: PathLike) -> None:
    """Refuse an output path before the work starts, so that no result is lost to it."""
    folder = Path(path).absolute().parent
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"cannot write {path}: it is a folder or a device. Give a file name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {path}: create the folder {folder}, or make it writable.")


@contextmanager
def atomic_writer(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is whole."""
    check_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_writer(path) as file:
        file.write(text.encode())


def suggestion(word: Any, known: Collection[str]) -> str:
    """The sentence that follows an unknown name: the nearest known one, and the choices."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).strip().lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are: {', '.join(known)}."


def check_keys(
    given: Mapping[Any, Any], known: Collection[str], where: str, required: Collection[str] = ()
) -> None:
    """Refuse a misspelt or missing key."""
    for key in given:
        if key not in known:
            raise ValueError(f"{where} has the unknown key {key!r}. {suggestion(key, known)}")
    for key in required:
        if key not in given:
            raise ValueError(f"{where} lacks the key {key!r}. Add it.")


def check_version(found: Any, newest: int, what: str) -> None:
    """Refuse a format version that this release does not know."""
    if str(found).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"{what} has format version {found}, and this release reads versions up to {newest}. "
            "Upgrade gee-jax, or correct 'version'."
        )


def check_apart(paths: Mapping[str, PathLike | None]) -> None:
    """Refuse one file in two roles, since an output would replace an input or another output."""
    roles: dict[Path, str] = {}
    for role, path in paths.items():
        if path is not None and (first := roles.setdefault(Path(path).resolve(), role)) != role:
            raise ValueError(f"{first} and {role} are both {path}. Give {role} another name.")
