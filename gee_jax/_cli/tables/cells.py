"""Numbers, as people and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal

# Possessive, since a wide row split at the wrong delimiter is one long cell.
_NUMERIC = re.compile(r"[+-]?[.,]*+\d[\d.,]*+(?:[eE][+-]?\d++)?", re.ASCII)
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
# A cell that starts like a number, such as "2 kg" or "1/3", and is no date.
QUANTITY = re.compile(r"(?!\d++[-/.]\d++[-/.]\d)[+\-−]?\.?\d")
# The text of a workbook's cell whose formula has no saved value.
UNSAVED_FORMULA = "=(no saved value)"
UNSAVED_COMPLAINT = (
    "holds a formula that has no saved value. Open the workbook in a spreadsheet program and save "
    "it, or write the value itself."
)


class Formatted(str):
    """A workbook's value as text, with the other text that the sheet may show for it."""

    shown: Callable[[], str | None]


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})++)"
    fraction = rf"(?:{whole}(?:[{point}]\d*+)?|[{point}]\d++)"
    return re.compile(rf"[+-]?{fraction}(?:[eE][+-]?\d++)?", re.ASCII)


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _bare(cell: str) -> str:
    return _SPACED_GROUP.sub("", cell.replace("−", "-"))


def _without_percent(cell: str) -> str:
    return cell[:-1].rstrip() if cell.endswith("%") else cell


def is_numeric(cell: str) -> bool:
    """Whether it looks like a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(_bare(cell)))


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a percentage."""
    return is_numeric(_without_percent(cell))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> str | None:
    """The mark of the first cell that can be read one way only; None if commas leave it open."""
    commas = False
    for cell in (_bare(_without_percent(cell)) for cell in cells if "," in cell or "." in cell):
        readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            return readings[0]
        commas |= "," in cell
    return "." if not commas else "," if semicolons else None


def number(cell: str, mark: str | None) -> float:
    """Its value. A complaint continues a sentence whose subject is the cell."""
    if cell == UNSAVED_FORMULA:
        raise ValueError(UNSAVED_COMPLAINT)
    if cell.endswith("%") and is_numeric(share := _without_percent(cell)):
        return float(Decimal(repr(number(share, mark))) / 100)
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
