"""A sheet from an Excel workbook. Formulas are never evaluated: their saved values are read."""

import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from typing import Any

from gee_jax._cli.tables.layout import COMMENT, NO_HEADER, Row, find_header
from gee_jax._cli.tables.sheet import Sheet, mention
from gee_jax._files import check_readable

# Of XML, which takes about four times the room of the same table as CSV.
MAX_BYTES = 1 << 29


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some writers state a wrong extent, which would cut rows off.
    texts = ([*map(_text, values)] for values in sheet.iter_rows(values_only=True))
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
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= MAX_BYTES:
            # Its warnings are about styles and extensions, which hold no values.
            with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                with closing(book):
                    return {sheet.title: _rows(sheet) for sheet in book.worksheets}
    except Exception as error:  # A damaged workbook fails in any of its parsers.
        raise ValueError(
            f"it is damaged, encrypted or no workbook ({error!s:.80}). Save it again as .xlsx."
        ) from None
    raise ValueError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}. Split it.")


def read_workbook(path: str, parameters: Collection[str]) -> Sheet:
    """The one sheet that holds cases."""
    sheets = {name: rows for name, rows in _load(path).items() if rows}
    headers = {
        name: header
        for name, rows in sheets.items()
        if (header := find_header(rows, parameters, spaced=False))
    }
    if not headers:
        raise ValueError(NO_HEADER)
    names = [name for name, header in headers.items() if header.known] or list(headers)[:1]
    if len(names) > 1:
        raise ValueError(f"the sheets {names} all hold known names. Save one to a file of its own.")
    mention(path, "ignored", [f"sheet {name!r}" for name in sheets if name != names[0]])
    return Sheet(headers[names[0]].row, sheets[names[0]])
