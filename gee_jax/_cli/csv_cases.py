"""A table from a CSV file, as spreadsheets really save them."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from gee_jax._cli.columns import LABEL, meaning_of, unknown
from gee_jax._files import read_text

MAX_BYTES = 1 << 27
_DELIMITERS = ";\t,|"
# The header stands within this many rows of the top, empty ones aside.
_TOP_ROWS = 50
_SUMMARIES = frozenset(("total", "totals", "grand total", "sum"))
_NUMERIC = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?", re.ASCII)
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class _Row(NamedTuple):
    number: int
    cells: list[str]


class Column(NamedTuple):
    """`place` says where its heading stands, for messages."""

    heading: str
    place: str
    values: np.ndarray


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for number, cells in enumerate(reader, 1):
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                yield _Row(number, cells)
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} is no CSV ({error}). Check its quotes.") from None


def _bare(cell: str) -> str:
    return _SPACED_GROUP.sub("", cell.replace("−", "-"))


def _numbers_in(row: _Row) -> int:
    return sum(bool(_NUMERIC.fullmatch(_bare(cell))) for cell in row.cells)


def _find_header(text: str, parameters: Collection[str]) -> tuple[str, _Row]:
    """The delimiter and the row that give the most known names; else the row above the numbers."""
    found = []
    for delimiter in _DELIMITERS:
        top = list(itertools.islice(_rows(text, delimiter), _TOP_ROWS))
        for row, below in itertools.zip_longest(top, top[1:]):
            if _numbers_in(row) == sum(map(bool, row.cells)):
                break
            known = sum(meaning_of(cell, parameters) is not None for cell in row.cells)
            above_numbers = below is not None and _numbers_in(below) > 0
            if known or (above_numbers and not _numbers_in(row)):
                found.append(((known, above_numbers, len(row.cells)), delimiter, row))
    if not found:
        raise ValueError("there is no header row. Name the columns, as in: y0[0],y0[1],rho")
    return max(found, key=lambda entry: entry[0])[1:]


def _decimal_mark(cells: list[str], semicolons: bool) -> str | None:
    """The mark of the first cell that can be read one way only; None if commas leave it open."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    for cell in marked:
        readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            return readings[0]
    if not any("," in cell for cell in marked):
        return "."
    return "," if semicolons else None


def _number(cell: str, mark: str | None) -> float:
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


def read_csv(path: str, parameters: Collection[str]) -> list[Column]:
    """The named columns: text for labels, and floats for the rest."""
    text = read_text(path, MAX_BYTES)
    delimiter, header = _find_header(text, parameters)
    rows = [row for row in _rows(text, delimiter) if row.number > header.number]
    named = {i: heading for i, heading in enumerate(header.cells) if heading}
    for row in rows:
        for i, cell in enumerate(row.cells):
            if cell and i not in named:
                raise ValueError(
                    f"row {row.number}, column {i + 1} holds {cell!r:.40} under no heading. Name "
                    "or delete the column. Decimal commas need semicolons between the cells."
                )
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
    if len(rows) > 1 and (sums := _SUMMARIES.intersection(map(str.casefold, rows[-1].cells))):
        raise ValueError(
            f"row {rows[-1].number} is labelled {min(sums)!r}, like a sum of the others. Delete "
            "it, or give it another label if it is a case."
        )
    numeric = [i for i, heading in named.items() if meaning_of(heading, parameters) != LABEL]
    cells = [_bare(row.cells[i]) for row in rows for i in numeric]
    mark = _decimal_mark(cells, delimiter == ";" and len(header.cells) > 1)

    def value(row: _Row, i: int) -> float | str:
        try:
            return _number(_bare(row.cells[i]), mark) if i in numeric else row.cells[i]
        except ValueError as error:
            problem = f"row {row.number}, column {i + 1} ({named[i]}) {error}"
            if not meaning_of(named[i], parameters):
                problem += f" Also, {unknown(named[i], parameters)}"
            raise ValueError(problem) from None

    return [
        Column(name, f"row {header.number}, column {i + 1}", np.array([value(r, i) for r in rows]))
        for i, name in named.items()
    ]
