"""Numbers, as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

# Possessive, since a wide row split at the wrong delimiter is one long cell.
_NUMERIC = re.compile(r"[+-]?[.,]*+\d[\d.,]*+(?:[eE][+-]?\d++)?", re.ASCII)
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})++)"
    fraction = rf"(?:{whole}(?:[{point}]\d*+)?|[{point}]\d++)"
    return re.compile(rf"[+-]?{fraction}(?:[eE][+-]?\d++)?", re.ASCII)


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _bare(cell: str) -> str:
    return _SPACED_GROUP.sub("", cell.replace("−", "-"))


def is_numeric(cell: str) -> bool:
    """Whether it looks like a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(_bare(cell)))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> str | None:
    """The mark of the first cell that can be read one way only; None if commas leave it open."""
    commas = False
    for cell in (_bare(cell) for cell in cells if "," in cell or "." in cell):
        readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            return readings[0]
        commas |= "," in cell
    return "." if not commas else "," if semicolons else None


def number(cell: str, mark: str | None) -> float:
    """Its value. A complaint continues a sentence whose subject is the cell."""
    cell = _bare(cell)
    if not cell:
        raise ValueError("is empty. Fill it in, or delete the row.")
    if not any(pattern.fullmatch(cell) for pattern in _PATTERNS.values()):
        raise ValueError(f"is {cell!r:.40}, which is no number. Write it like 2, 0.25 or 1e-3.")
    group = "." if mark == "," else ","
    # A lone separator of thousands might be a decimal mark, and a wrong guess is 1000 times off.
    lone = cell.count(group) == 1 and (mark or ".") not in cell
    if lone or not _PATTERNS[mark or "."].fullmatch(cell):
        raise ValueError(
            f"is {cell!r:.40}, which is ambiguous. Use one decimal mark throughout the file, and "
            "no separator of thousands."
        )
    value = float(cell.replace(group, "").replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"is {cell!r:.40}, beyond the range of float64. Rescale the model.")
    return value
