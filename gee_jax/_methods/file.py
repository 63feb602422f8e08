"""The JSON files of methods: a tableau, or a Rosenbrock method."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gee_jax._files import PathLike, check_keys, check_version, read_text, write_text
from gee_jax._methods.numbers import Digits, as_text, syntax_advice, whole_number
from gee_jax._methods.rosenbrock import Orders, Rosenbrock
from gee_jax._methods.tableau import Tableau

FORMAT = "gee-jax tableau"
VERSION = 1
STIFF_FORMAT = "gee-jax rosenbrock"
STIFF_VERSION = 1
MAX_BYTES = 1 << 20

_REQUIRED = ("version", "order", "A", "U", "B")
_OPTIONAL = ("format", "name", "stages", "gamma", "form", "decoupling", "source")
_DERIVED = ("embedded", "interpolant")
_STIFF_REQUIRED = ("version", *Orders._fields, "gamma", "A", "C", "b", "e", "H")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_fields(path: PathLike) -> dict[str, Any] | Rosenbrock:
    """The arguments of `Tableau`, or a stiff method. Their claims are not yet verified."""
    text = read_text(path, MAX_BYTES)
    with naming(path):
        try:
            fields = json.loads(text, parse_float=Digits, object_pairs_hook=_unique)
        except json.JSONDecodeError as error:
            advice = syntax_advice(text, error.lineno, error.colno)
            raise ValueError(f"not valid JSON: {error}. {advice}") from None
        except RecursionError:
            raise ValueError("not valid JSON: it is nested too deeply for a method.") from None
        kind = fields.pop("format", FORMAT) if isinstance(fields, dict) else None
        if kind not in (FORMAT, STIFF_FORMAT):
            raise ValueError(
                f"not a tableau. Give a JSON object whose format is {FORMAT!r} or {STIFF_FORMAT!r}."
            )
        fields["source"] = _plain(fields.get("source", ""))
        fields["name"] = fields.get("name") or Path(path).stem
        return _tableau_fields(fields) if kind == FORMAT else _stiff_method(fields)


def _tableau_fields(fields: dict[str, Any]) -> dict[str, Any]:
    # A newer version may have new keys, so its number is the better complaint.
    check_version(fields.get("version", VERSION), VERSION, "the tableau")
    check_keys(fields, _REQUIRED + _OPTIONAL + _DERIVED, "the tableau", required=_REQUIRED)
    stages = fields.pop("stages", None)
    stages = None if stages is None else whole_number(stages, "stages", 1, MAX_BYTES)
    if isinstance(fields["A"], list) and stages not in (None, len(fields["A"])):
        raise ValueError(f"stages is {stages}, but A has {len(fields['A'])} rows. Correct it.")
    del fields["version"]
    return {"gamma": 0, "form": "y-eps", "decoupling": "BU"} | fields


def _stiff_method(fields: dict[str, Any]) -> Rosenbrock:
    check_version(fields.get("version", STIFF_VERSION), STIFF_VERSION, "the method")
    check_keys(fields, (*_STIFF_REQUIRED, "name", "source"), "the method", _STIFF_REQUIRED)
    return Rosenbrock(fields)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return float(value) if isinstance(value, Digits) else value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {key!r} stands twice. Remove one.")
        fields[key] = value
    return fields


def load_method(path: PathLike) -> Tableau | Rosenbrock:
    """Read and verify a method's file."""
    found = read_fields(path)
    with naming(path):
        if not isinstance(found, Rosenbrock):
            return Tableau(**found)
        if found.false_claims:
            raise ValueError(
                f"the method {found.name!r} is inconsistent: {'; '.join(found.false_claims)}. "
                "Correct the coefficients (decimals need 16 digits) or the claim."
            )
        return found


def save_method(method: Tableau | Rosenbrock, path: PathLike, *, form: str = "y-eps") -> None:
    """Write a method's file, atomically and without loss. `get_method` reads it back.

    Args:
        method: From `get_method`, `Tableau` or a search.
        path: The JSON file.
        form: "y-eps" or "y-ytilde": the form in which a tableau is written.
    """
    if isinstance(method, Rosenbrock):
        numbers = {key: np.vectorize(as_text)(x).tolist() for key, x in method.exact.items()}
        head = {"format": STIFF_FORMAT, "version": STIFF_VERSION, "name": method.name}
        stiff = head | method.claims._asdict() | numbers | {"source": method.source}
        write_text(path, _layout(stiff, "") + "\n")
        return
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
