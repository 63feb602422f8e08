"""A sheet from a text file: CSV as spreadsheets really save it, or columns between spaces."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from gee_jax._cli.tables.cells import is_numeric
from gee_jax._cli.tables.layout import COMMENT, NO_HEADER, Header, Row, find_header
from gee_jax._cli.tables.sheet import Sheet
from gee_jax._files import read_text

MAX_BYTES = 1 << 27
_DELIMITERS = ";\t,|"
_SPACE = " "
# No text holds this, so it ends up in a cell only if a quote is never closed.
_END = "\0"


def _quoted(first: str, rest: Iterator[str], delimiter: str, number: int) -> list[str]:
    """The cells of a row with quotes, which may run on into the next lines."""
    lines = itertools.chain([first], rest, [_END])
    try:
        cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # The cell is too long to be one.
        cells = [_END]
    for cell in cells:
        swallowed = "\n" in cell and delimiter in cell
        if _END in cell or (swallowed and _holds_numbers(cell, delimiter)):
            raise ValueError(
                f"row {number} opens a quote that it does not close, so the rows after it would "
                'be lost. Close the quote or delete it, and write out what a ditto mark (") means.'
            )
    return cells


def _holds_numbers(text: str, delimiter: str) -> bool:
    return any(is_numeric(part.strip(' "')) for part in re.split(f"[\n{delimiter}]", text))


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == _SPACE:
        lines = (" ".join(line.split()) + "\n" for line in lines)
    for number, line in enumerate(lines, 1):
        comment = bool(COMMENT.match(line))
        if '"' not in line:
            cells = line.split(delimiter)
        elif comment:
            cells = line.replace('"', "").split(delimiter)
        else:
            cells = _quoted(line, lines, delimiter, number)
        if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
            yield Row(number, cells, comment)


def _header(text: str, delimiter: str, parameters: Collection[str]) -> Header | None:
    def readable() -> Iterator[Row]:
        # Quotes seem open at a wrong delimiter. At the right one, they are reported later.
        with suppress(ValueError):
            yield from _rows(text, delimiter)

    return find_header(readable(), parameters, spaced=delimiter == _SPACE)


def read_delimited(path: str, parameters: Collection[str]) -> Sheet:
    """The delimiter is the one that gives the best header."""
    text = read_text(path, MAX_BYTES)
    found = {d: header for d in _DELIMITERS if (header := _header(text, d, parameters))}
    # Spaces come last, since a title has them too.
    if not any(header.known for header in found.values()):
        spaced = _header(text, _SPACE, parameters)
        found = {_SPACE: spaced} if spaced and spaced.known else found
    delimiter = max(found, key=lambda d: found[d].merit, default=",")
    rows = list(_rows(text, delimiter))
    if not found:
        raise ValueError(NO_HEADER)
    names = found[delimiter].row
    return Sheet(names, rows, semicolons=delimiter == ";" and len(names.cells) > 1)
