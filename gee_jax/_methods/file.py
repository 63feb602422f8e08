"""The JSON file of a tableau."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gee_jax._files import PathLike, check_keys, check_version, read_text, write_text
from gee_jax._methods.numbers import as_text
from gee_jax._methods.tableau import Tableau

FORMAT = "gee-jax tableau"
VERSION = 1
MAX_BYTES = 1 << 20

_REQUIRED = ("version", "order", "A", "U", "B")
_OPTIONAL = ("format", "name", "stages", "gamma", "form", "decoupling", "source")
_DERIVED = ("embedded", "interpolant")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_fields(path: PathLike) -> dict[str, Any]:
    """The file's content as the arguments of `Tableau`, with its claims not yet verified."""
    text = read_text(path, MAX_BYTES)
    with naming(path):
        try:
            fields = json.loads(text, parse_float=_Digits, object_pairs_hook=_unique)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f'not valid JSON: {error}. Ratios need quotes: "1/3".') from None
        if not isinstance(fields, dict) or fields.pop("format", FORMAT) != FORMAT:
            raise ValueError(f"not a tableau. Give a JSON object whose format is {FORMAT!r}.")
        # A newer version may have new keys, so its number is the better complaint.
        check_version(fields.get("version", VERSION), VERSION, "the tableau")
        check_keys(fields, _REQUIRED + _OPTIONAL + _DERIVED, "the tableau", required=_REQUIRED)
        stages = fields.pop("stages", None)
        if isinstance(fields["A"], list) and stages not in (None, len(fields["A"])):
            raise ValueError(f"stages is {stages}, but A has {len(fields['A'])} rows. Correct it.")
    del fields["version"]
    fields["source"] = _plain(fields.get("source", ""))
    fields["name"] = fields.get("name") or Path(path).stem
    return {"gamma": 0, "form": "y-eps", "decoupling": "BU"} | fields


class _Digits(str):
    """A JSON decimal, kept as written so that it loses no digit."""


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return float(value) if isinstance(value, _Digits) else value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {key!r} stands twice. Remove one.")
        fields[key] = value
    return fields


def load_method(path: PathLike) -> Tableau:
    """Read and verify a tableau file."""
    fields = read_fields(path)
    with naming(path):
        return Tableau(**fields)


def save_method(method: Tableau, path: PathLike, *, form: str = "y-eps") -> None:
    """Write a tableau file, atomically and without loss. `get_method` reads it back."""
    A, U, B = (np.vectorize(as_text)(x).tolist() for x in method.coefficients(form, exact=True))
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "name": method.name,
        "order": method.order,
        "stages": method.stages,
        "gamma": as_text(method.exact.gamma),
        "decoupling": method.decoupling,
        "form": form,
        "A": A,
        "U": U,
        "B": B,
        "interpolant": {key: x.tolist() for key, x in method.interpolant._asdict().items()},
        "source": method.source,
    }
    if method.embedded is not None:
        fields["embedded"] = method.embedded.tolist()
    write_text(path, _layout(fields, "") + "\n")


def _layout(value: Any, indent: str) -> str:
    """JSON with each row of a matrix on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False)
