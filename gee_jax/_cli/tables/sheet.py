"""The columns of a sheet of text cells, whichever kind of file it came from."""

import difflib
import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from gee_jax._cli.tables import layout
from gee_jax._cli.tables.cells import (
    QUANTITY,
    UNSAVED_COMPLAINT,
    UNSAVED_FORMULA,
    Formatted,
    decimal_mark,
    is_numeric,
    is_value,
    number,
)
from gee_jax._cli.tables.columns import (
    LABEL,
    LABELS,
    RESULT_FILE,
    Column,
    folded,
    meaning_of,
    named_in,
    unknown,
    unknown_column,
    without_unit,
)
from gee_jax._cli.tables.layout import Row

_REMARKS = re.compile(r"notes?|comments?|remarks?|description")
# What pandas and R write above their row names.
_INDEX = re.compile(r"|index|unnamed:\d+")
# Just under difflib's ratio for two swapped letters in a name of three.
_MISSPELT = 0.65
# Whole numbers under such a heading count the cases.
_COUNTER = re.compile(
    r"(?:run|trial|sample|experiment|case|row)[_.-]?(?:no\.?|nr\.?|number|id|#)?|no\.?|nr\.?|number"
)
_MOST_NAMED = 8


class Sheet(NamedTuple):
    """A table of text cells.

    Attributes:
        header, rows: The header, and all rows but the empty ones.
        semicolons: Whether those part the cells, so that a comma is a decimal mark.
        hidden: The numbers of the rows that a workbook hides.
    """

    header: Row
    rows: list[Row]
    semicolons: bool = False
    hidden: Collection[int] = ()


def mention(path: str, what: str, items: Sequence[object]) -> None:
    """Tell the user what was passed over."""
    if items:
        more = f" and {len(items) - _MOST_NAMED:,} more" if items[_MOST_NAMED:] else ""
        listed = ", ".join(f"{item!s:.60}" for item in items[:_MOST_NAMED])
        warnings.warn(f"{path}: {what}: {listed}{more}", stacklevel=2)


def _cases(path: str, sheet: Sheet, parameters: Collection[str]) -> list[Row]:
    header = sheet.header
    above = [row for row in sheet.rows if row.number < header.number]
    below = [row for row in sheet.rows if row.number > header.number]
    layout.check_outside([row for row in above if not row.comment], header, parameters)
    if all(row.comment for row in below) and meaning_of(header.cells[0], parameters) == LABEL:
        below = [row._replace(comment=False) for row in below]  # Labels like #1, #2, #3.
    skipped = [f"row {row.number}" for row in above + below if row.comment]
    mention(path, "skipped as comments, for their leading #", skipped)
    rows = [row for row in below if not row.comment]
    # Among labels alone, nothing tells a note from a case.
    has_values = any(QUANTITY.match(cell) for row in rows for cell in row.cells)
    if has_values and layout.holds_units(rows[0], header, parameters):
        mention(path, "skipped as units, which are not converted", [_quoted(rows.pop(0))])
    end = len(rows) - (layout.count_footnotes(rows) if has_values else 0)
    rows, notes = rows[:end], rows[end:]
    layout.check_outside(notes, header, parameters)
    mention(path, "skipped as footnotes", list(map(_quoted, notes)))
    hidden = [f"row {row.number}" for row in rows if row.number in sheet.hidden]
    mention(path, "hidden in the sheet, but solved", hidden)
    return rows


def _quoted(row: Row) -> str:
    return f"row {row.number} ({', '.join(filter(None, row.cells)):.45})"


def _labels(rows: list[Row], i: int) -> np.ndarray:
    for row in rows:
        if row.cell(i) == UNSAVED_FORMULA:
            raise ValueError(f"row {row.number}, column {i + 1} {UNSAVED_COMPLAINT}")
    texts = [(isinstance(x, Formatted) and x.shown()) or str(x) for x in _cells(rows, i)]
    # An array of fixed width would pad every label to the longest.
    return np.array(texts, object)


def _cells(rows: list[Row], i: int) -> list[str]:
    return [row.cell(i) for row in rows]


def _is_index(heading: str, cells: list[str]) -> bool:
    """Row numbers or names. Other numbers there are values that have lost their heading."""
    named = all(cell and (cell.isdigit() or not is_numeric(cell)) for cell in cells)
    return named and bool(_INDEX.fullmatch(folded(heading)))


def _is_remark(heading: str, cells: list[str], parameters: Collection[str]) -> bool:
    if _REMARKS.fullmatch(folded(heading)):
        return True
    names = [*map(folded, parameters), "y0[0]", "t0", "t1"]
    if difflib.get_close_matches(folded(heading), names, 1, _MISSPELT):
        return not any(map(QUANTITY.match, cells)) and UNSAVED_FORMULA not in cells
    return not any(map(is_numeric, cells))


def _roles(
    path: str, header: Row, rows: list[Row], parameters: Collection[str], left_out: Collection[int]
) -> tuple[int | None, dict[int, str]]:
    """The column of labels, and the names of the columns of numbers. The rest is ignored."""
    labels: list[tuple[int, int]] = []
    numeric, ignored = {}, []
    for i, heading in enumerate(header.cells):
        if i in left_out:
            continue
        if heading == UNSAVED_FORMULA:
            raise ValueError(f"row {header.number}, column {i + 1} {UNSAVED_COMPLAINT}")
        name = without_unit(heading, parameters)
        meaning = meaning_of(name, parameters)
        if meaning == LABEL:
            rank = LABELS.index(folded(name)) if folded(name) in LABELS else 0
            if any(rank == other for other, _ in labels):
                raise ValueError(f"row {header.number}: {name} is given twice. Keep one table.")
            labels.append((rank, i))
        elif meaning:
            numeric[i] = name
        elif (heading or i == 0) and _is_index(heading, _cells(rows, i)):
            labels.append((len(LABELS), i))
        elif _COUNTER.fullmatch(folded(heading)) and all(map(str.isdigit, _cells(rows, i))):
            labels.append((len(LABELS) + 1, i))
        elif heading and _is_remark(heading, _cells(rows, i), parameters):
            ignored.append(i)
        elif heading:
            # Some parameters are found only once y0 is known, so the caller refuses unknown names.
            numeric[i] = heading
    ranked = [i for _, i in sorted(labels)]
    _check_headed(header, rows, {*numeric, *ignored, *ranked, *left_out})
    passed = sorted(ignored + ranked[1:])
    mention(path, "ignored", [f"column {i + 1} ({header.cells[i] or 'unnamed'})" for i in passed])
    counters = [f"column {i + 1} ({header.cells[i]})" for rank, i in labels if rank > len(LABELS)]
    if len(counters) == len(labels):
        mention(path, "taken as the labels", counters[:1])
    units = [header.cells[i] for i, name in numeric.items() if name != header.cells[i]]
    mention(path, "read as they stand, with no conversion of units", units)
    return next(iter(ranked), None), numeric


def _check_headed(header: Row, rows: list[Row], used: set[int]) -> None:
    for row in rows:
        for i, cell in enumerate(row.cells):
            if cell and i not in used:
                raise ValueError(
                    f"row {row.number}, column {i + 1} holds {cell!r:.40} under no heading in row "
                    f"{header.number}. Name or delete the column. Decimal commas need semicolons "
                    "between the cells."
                )


def _check_not_vectors(rows: list[Row], i: int, decimal_commas: bool) -> None:
    """Under a plain "y0", "2,5" may be two components."""
    for row, cell in zip(rows, _cells(rows, i)):
        if " " in cell or ("," in cell and not decimal_commas):
            raise ValueError(
                f"row {row.number}, column {i + 1} (y0) is {cell!r:.40}, which is ambiguous: one "
                "number, or several components? Give each its own column: y0[0], y0[1]."
            )


def columns_of(
    path: str, sheet: Sheet, parameters: Collection[str], size: int | None, ignored: Collection[str]
) -> list[Column]:
    """Text for the labels, and floats for the rest. `size` is that of y0, if it is known."""
    header = sheet.header
    if {"trajectory", "status", "format_version"} <= set(header.cells):
        raise ValueError(RESULT_FILE)
    rows = _cases(path, sheet, parameters)
    for row in rows:
        if not any(map(is_value, row.cells)) and sum(map(bool, row.cells)) > 1:
            layout.check_one_table(row, header, parameters)
    layout.check_summary_words(rows)
    label, numeric = _roles(path, header, rows, parameters, named_in(header.cells, ignored))
    if not numeric and label is None:
        raise ValueError(f"row {header.number}: {unknown(max(header.cells, key=len), parameters)}")
    whole = [i for i, name in numeric.items() if folded(name) == "y0" and name not in parameters]
    if whole and size != 1:
        others = (cell for i in numeric if i not in whole for cell in _cells(rows, i))
        _check_not_vectors(rows, whole[0], decimal_mark(others, sheet.semicolons) == ",")
    mark = decimal_mark((cell for i in numeric for cell in _cells(rows, i)), sheet.semicolons)
    values = np.empty((len(numeric), len(rows)))
    for r, row in enumerate(rows):
        for c, i in enumerate(numeric):
            try:
                values[c, r] = number(row.cell(i), mark)
            except ValueError as error:
                place = f"row {row.number}, column {i + 1} ({numeric[i]})"
                known = meaning_of(numeric[i], parameters)
                also = "" if known else f" Also, {unknown_column(numeric[i], parameters)}"
                raise ValueError(f"{place} {error}{also}") from None
    shares = [name for i, name in numeric.items() if any(x.endswith("%") for x in _cells(rows, i))]
    mention(path, "percentages are read as fractions, so that 5% is 0.05, under", shares)
    found = {i: (name, x) for (i, name), x in zip(numeric.items(), values)}
    if label is not None and rows:
        found[label] = LABEL, _labels(rows, label)
        layout.check_summary_values(rows, found[label][1], values)
    return [
        Column(name, f"row {header.number}, column {i + 1}", x)
        for i, (name, x) in sorted(found.items())
    ]
