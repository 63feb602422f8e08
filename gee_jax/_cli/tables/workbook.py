"""A sheet from an Excel workbook. Formulas are never evaluated: their saved values are read."""

import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from gee_jax._cli.tables.cells import UNSAVED_FORMULA, Formatted, is_value
from gee_jax._cli.tables.formats import shown
from gee_jax._cli.tables.layout import COMMENT, NO_HEADER, Row, find_header
from gee_jax._cli.tables.sheet import Sheet, mention
from gee_jax._files import check_readable, suggestion

if TYPE_CHECKING:
    from gee_jax._cli.tables.markup import Markup

# Of XML, which takes about four times the room of the same table as CSV.
MAX_BYTES = 1 << 29


def _text(cell: Any) -> str:
    if (value := cell.value) is None or isinstance(value, str):
        return (value or "").strip()
    text = repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
    if cell.number_format == "General":
        return text
    formatted = Formatted(text)
    formatted.shown = partial(shown, value, cell.number_format)
    return formatted


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some writers state a wrong extent, which would cut rows off.
    texts = ([*map(_text, cells)] for cells in sheet.iter_rows())
    return [
        Row(number, cells, bool(COMMENT.match(cells[0])))
        for number, cells in enumerate(texts, 1)
        if any(cells)
    ]


def _load(path: str) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise ValueError(
            "Excel files need openpyxl. Install gee-jax with its 'excel' extra, or: pip install "
            "openpyxl. Or save the sheet as CSV."
        ) from None
    check_readable(path, MAX_BYTES)
    with _parsing(), zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_BYTES:
        raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}. Split it.")
    # Its warnings are about styles and extensions, which hold no values.
    with _parsing(), warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            return {sheet.title: _rows(sheet) for sheet in book.worksheets}


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged workbook fails in any of its parsers.
        raise ValueError(
            f"it is damaged, encrypted or no workbook ({error!s:.80}). Save it again as .xlsx."
        ) from None


def _named(titles: Collection[str], wanted: str) -> str:
    found = [title for title in titles if title.strip().casefold() == wanted.strip().casefold()]
    if not found:
        choices = suggestion(wanted, titles)
        raise ValueError(f"--sheet is {wanted!r:.60}, but no sheet has that name. {choices}")
    return wanted if wanted in found else found[0]


def read_workbook(path: str, parameters: Collection[str], wanted: str | None) -> Sheet:
    """The sheet that is wanted, or else the only one that holds cases."""
    sheets = _load(path)
    titles = [t for t in sheets if sheets[t]] if wanted is None else [_named(sheets, wanted)]
    headers = {
        title: found
        for title in titles
        if (found := find_header(sheets[title], parameters, spaced=False))
    }
    if not headers:
        raise ValueError(NO_HEADER)
    title, *rivals = [title for title, header in headers.items() if header.known] or [*headers][:1]
    if rivals:
        names = [title, *rivals]
        raise ValueError(f"the sheets {names} all hold known names. Choose one with --sheet NAME.")
    mention(path, "ignored", [f"sheet {other!r}" for other in titles if other != title])
    # It needs openpyxl, which is an extra.
    from gee_jax._cli.tables.markup import read_markup

    with _parsing(), zipfile.ZipFile(path) as archive:
        markup = read_markup(archive, title)
    mention(path, "hidden, but solved", [f"sheet {title!r}"] * markup.is_hidden)
    header = headers[title].row
    hidden = [
        name
        for i, name in enumerate(header.cells, 1)
        if name and any(i in columns for columns in markup.hidden_columns)
    ]
    mention(path, "hidden in the sheet, but treated as any other column", hidden)
    rows = _with_markup(path, sheets[title], header, markup)
    return Sheet(header, rows, hidden=markup.hidden_rows)


def _with_markup(path: str, given: list[Row], header: Row, markup: "Markup") -> list[Row]:
    """The rows, with each formula that has no value marked, and merged cells filled in."""
    rows = {row.number: row for row in given}

    def put(number: int, column: int, text: str) -> None:
        cells = rows.setdefault(number, Row(number, [])).cells
        cells.extend([""] * (column - len(cells)))
        cells[column - 1] = text

    for number, column in markup.unsaved:
        put(number, column, UNSAVED_FORMULA)
    numbers, filled = sorted(rows), []
    for down, across in markup.merged:
        text = rows[down[0]].cell(across[0] - 1) if down[0] in rows else ""
        if down[0] <= header.number or not text:
            continue
        # A text across several columns, or anything from the first on, is a heading.
        is_shared = is_value(text) and across[0] > 1
        columns = across[: len(header.cells) if is_shared else 1]
        covered = numbers[bisect_left(numbers, down.start) : bisect_left(numbers, down.stop)]
        for number in covered:
            for column in columns:
                put(number, column, text)
        if len(covered) * len(columns) > 1:
            filled.append(f"row {down[0]}, column {across[0]}")
    mention(path, "a merged cell gives its value to all cells that it covers", filled)
    return [rows[number] for number in numbers]
