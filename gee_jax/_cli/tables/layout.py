"""Which row of a sheet is the header, which are cases, and which must not be dropped unseen."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gee_jax._cli.tables.cells import QUANTITY, UNSAVED_FORMULA, is_value
from gee_jax._cli.tables.columns import LABEL, meaning_of, without_unit

# A spreadsheet's error values start like comments, and must be refused as cells.
COMMENT = re.compile(r"[\s\ufeff]*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
NO_HEADER = "there is no header row. Name the columns, as in: y0[0],y0[1],rho"
# The header stands within this many rows of the top, empty ones and comments aside.
_TOP_ROWS = 50
_SETTING = re.compile(r"([^=:]{1,80})[=:]\s*[+-]?\.?\d")
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|average|avg|mean|median|std\.? ?(dev)?|stdev|count"
    r"|summe|gesamt|mittelwert|moyenne|promedio)[:.]?"
)
# These may well be cases, so they count only if the numbers agree. So does a missing label.
_STATISTICS: dict[str, tuple[Callable[..., np.ndarray], ...]] = {
    **dict.fromkeys(("min", "minimum"), (np.min,)),
    **dict.fromkeys(("max", "maximum"), (np.max,)),
    "": (np.sum, np.mean),
}
# A spreadsheet shows a statistic rounded to a few digits.
_ROUNDED = 1e-3
# A unit is made of these symbols, or stands in brackets.
_SYMBOL = (
    r"(?:[pnµμumcdhkMG]?(?:mol|rad|Hz|Pa|eV|Wh|bar|cal|Ω|[gmsAKlLMNJWVCFHST])|°[CF]?|%|deg(?:rees?)?"
    r"|radians?|sec(?:onds?)?|min(?:utes?)?|hr?|hours?|d|days?|weeks?|yr|years?|ppm|rpm|cells)"
    r"(?:\^?[-−]?\d|[⁻¹²³]+)?"
)
_UNIT = re.compile(rf"\[[^\]]*\]|\(\D[^)]*\)|(?:1 ?/ ?|per )?{_SYMBOL}(?: ?[/*·. ] ?{_SYMBOL})*")
_NOTE = re.compile(r"[*†‡¹²³]|\d\)\s|(?:sources?|notes?|quelle|remarks?)\s*:", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"[(\[]?units?[)\]]?:?", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not empty. A comment's first cell keeps its mark."""

    number: int
    cells: list[str]
    comment: bool = False

    def cell(self, i: int) -> str:
        """A row may end before its last columns."""
        return self.cells[i] if i < len(self.cells) else ""


class Header(NamedTuple):
    """A candidate. Of two, the one with the greater `merit` is taken."""

    merit: tuple[bool, int, bool, int]
    row: Row

    @property
    def known(self) -> int:
        """How many of its names mean something."""
        return self.merit[1]


def _meanings(cells: list[str], parameters: Collection[str]) -> list[str]:
    found = (meaning_of(without_unit(cell, parameters), parameters) for cell in cells)
    return list(filter(None, found))


def _numbers_in(row: Row) -> int:
    return sum(map(is_value, row.cells))


def _top(rows: Iterable[Row]) -> Iterable[Row]:
    left = _TOP_ROWS
    for row in rows:
        yield row
        left -= not row.comment
        if not left or (not row.comment and _numbers_in(row) == sum(map(bool, row.cells))):
            return


def find_header(rows: Iterable[Row], parameters: Collection[str], spaced: bool) -> Header | None:
    """The row with the most known names; else the row above the numbers."""
    found, top = [], list(_top(rows))
    for row, below in itertools.zip_longest(top, top[1:]):
        plain = not row.comment
        if row.comment:
            # As numpy.savetxt writes it. Between spaces, the mark is a cell of its own.
            first = row.cells[0].lstrip("#").strip()
            row = Row(row.number, ([first] if first or not spaced else []) + row.cells[1:])
        known = len(_meanings(row.cells, parameters))
        above_numbers = below is not None and _numbers_in(below) > 0
        if known or (above_numbers and not _numbers_in(row)):
            merit = (plain and known > 0 and not _numbers_in(row), known, above_numbers)
            found.append(Header((*merit, len(row.cells)), row))
    return max(found, key=lambda header: header.merit, default=None)


def check_outside(rows: Sequence[Row], header: Row, parameters: Collection[str]) -> None:
    """Let a title or a footnote pass, but not settings or another table."""
    last_numbers = max((row.number for row in rows if _numbers_in(row)), default=0)
    for row in rows:
        names = [match[1] for cell in row.cells if (match := _SETTING.match(cell))]
        if row.number <= last_numbers:
            names += [cell.rstrip("=: ") for cell in row.cells]
        if known := [m for m in _meanings(names, parameters) if m != LABEL]:
            raise ValueError(
                f"row {row.number} holds the known name {known[0]!r}, but stands outside the table "
                f"whose header is row {header.number}, so it would be lost. Keep one table in the "
                "file, and give a setting as a column or with --param."
            )


def holds_units(row: Row, header: Row, parameters: Collection[str]) -> bool:
    """Whether the row under the header gives the columns' units, and is no case with bad cells."""
    # A quantity without a dimension has the unit 1.
    if _numbers_in(row) > row.cells.count("1"):
        return False
    if not _numbers_in(row) and any(map(_UNITS_LABEL.fullmatch, row.cells)):
        return True
    meanings = [meaning_of(without_unit(name, parameters), parameters) for name in header.cells]
    if any(row.cell(i).strip("-–[]()") for i, name in enumerate(meanings) if name == LABEL):
        return False
    own = [row.cell(i) for i, name in enumerate(meanings) if name not in (None, LABEL)]
    # Under a heading of labels, a case would have had a label.
    if LABEL in meanings and set(own) in ({"-"}, {"–"}):
        return True
    return any(cell != "N/A" and _UNIT.fullmatch(cell) for cell in own)


def count_footnotes(rows: Sequence[Row]) -> int:
    """How many of the last rows are notes: single texts that read as such, or follow a gap."""
    count = 0
    for i in range(len(rows) - 1, 0, -1):
        first, *others = filter(None, rows[i].cells)
        # Commas may have split a note, but then it holds fewer numbers than a case does.
        is_marked = _NOTE.match(first) and _numbers_in(rows[i]) < _numbers_in(rows[0])
        is_quantity = QUANTITY.match(first) and len(first.split()) <= 2
        is_cell = is_quantity or first == UNSAVED_FORMULA or re.fullmatch(r"#\S+", first)
        is_case = others and (not first.endswith(":") or _numbers_in(rows[i]))
        if not is_marked and (is_cell or is_case):
            break
        if is_marked or rows[i].number > rows[i - 1].number + 1:
            count = len(rows) - i
    return count


def check_one_table(row: Row, header: Row, parameters: Collection[str]) -> None:
    """Refuse a second header, or a setting, among the cases."""
    if known := [m for m in _meanings(row.cells, parameters) if m != LABEL]:
        raise ValueError(
            f"row {row.number} holds the known name {known[0]!r}, like the header in row "
            f"{header.number}. Keep one table in the file, with one header."
        )


def check_summary_words(rows: Sequence[Row]) -> None:
    """Refuse a last row that calls itself a sum or a mean, and a subtotal anywhere."""
    for row in rows[1:]:
        for word in map(str.casefold, row.cells):
            if (row is rows[-1] or word.startswith("sub")) and _SUMMARY.fullmatch(word):
                raise ValueError(_ambiguous(row, f"is labelled {word!r}, like"))


def check_summary_values(rows: Sequence[Row], labels: np.ndarray, values: np.ndarray) -> None:
    """Refuse a last row that is a statistic of the others. `values` has a row for each column."""
    label = labels[-1].casefold().rstrip(":.")
    if len(rows) < 3 or not values.size or not all(labels[:-1]):
        return
    for statistic in _STATISTICS.get(label, ()):
        with np.errstate(over="ignore"):
            if np.allclose(statistic(values[:, :-1], axis=1), values[:, -1], _ROUNDED, 0):
                raise ValueError(_ambiguous(rows[-1], f"is labelled {label!r}, and equals"))


def _ambiguous(row: Row, reason: str) -> str:
    return (
        f"row {row.number} is ambiguous: it {reason} a summary of the others. Delete it, or give "
        "it another label if it is a case."
    )
