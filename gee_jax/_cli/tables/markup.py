"""What a workbook says of a sheet besides its values, which openpyxl does not read as a stream."""

import posixpath
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

from openpyxl.utils import coordinate_to_tuple, range_boundaries


class Markup(NamedTuple):
    """Rows and columns are counted from 1.

    Attributes:
        is_hidden: Whether the whole sheet is hidden.
        hidden_rows: The rows that are hidden, as by a filter.
        hidden_columns: Likewise, in ranges.
        merged: The rows and the columns of each range of merged cells.
        unsaved: The row and column of each formula that has no saved value.
    """

    is_hidden: bool
    hidden_rows: set[int]
    hidden_columns: list[range]
    merged: list[tuple[range, range]]
    unsaved: list[tuple[int, int]]


def _is_set(element: ElementTree.Element, name: str) -> bool:
    return element.get(name) in ("1", "true")


def _targets(archive: zipfile.ZipFile, part: str) -> list[tuple[ElementTree.Element, str]]:
    """Each relationship of a part of the archive, with the path that it leads to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    paths = (posixpath.normpath(posixpath.join("/", folder, x.attrib["Target"])) for x in links)
    return [(link, path.lstrip("/")) for link, path in zip(links, paths)]


def read_markup(archive: zipfile.ZipFile, title: str) -> Markup:
    """That of the sheet with this title."""
    top = _targets(archive, "")
    part = next(path for link, path in top if link.attrib["Type"].endswith("/officeDocument"))
    book = ElementTree.fromstring(archive.read(part))
    entry = next(x for x in book.iterfind("{*}sheets/{*}sheet") if x.get("name") == title)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    path = next(path for link, path in _targets(archive, part) if link.get("Id") == key)
    # XlsxWriter, which pandas may use, saves 0 for each formula and asks for a recalculation.
    never_computed = any(_is_set(x, "fullCalcOnLoad") for x in book.iterfind("{*}calcPr"))
    found, row = Markup(entry.get("state", "visible") != "visible", set(), [], [], []), 0
    with archive.open(path) as file:
        for _, element in ElementTree.iterparse(file):
            tag = element.tag.rpartition("}")[2]
            if tag == "row":
                row = int(element.get("r", row + 1))
                found.hidden_rows.update([row] * _is_set(element, "hidden"))
                found.unsaved.extend((row, i) for i in _unsaved(element, never_computed))
                element.clear()
            elif tag == "col" and _is_set(element, "hidden"):
                first, last = (int(element.attrib[end]) for end in ("min", "max"))
                found.hidden_columns.append(range(first, last + 1))
            elif tag == "mergeCell":
                left, upper, right, lower = range_boundaries(element.attrib["ref"])
                found.merged.append((range(upper, lower + 1), range(left, right + 1)))
    return found


def _unsaved(row: ElementTree.Element, never_computed: bool) -> list[int]:
    if row.find("{*}c/{*}f") is None:
        return []
    columns, column = [], 0
    for cell in row.iterfind("{*}c"):
        column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        value = cell.findtext("{*}v")
        # A formula may well give an empty text.
        missing = not value and cell.get("t") not in ("str", "inlineStr")
        if cell.find("{*}f") is not None and (missing or (never_computed and value == "0")):
            columns.append(column)
    return columns
