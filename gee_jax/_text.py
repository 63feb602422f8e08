"""Tables as text."""

from collections.abc import Iterable, Sequence
from typing import Any


def table(head: Sequence[str], rows: Iterable[Sequence[Any]], *, markdown: bool = False) -> str:
    """Aligned columns for a terminal, or a Markdown table."""
    cells = [list(head), *([str(cell) for cell in row] for row in rows)]
    if markdown:
        cells.insert(1, ["---"] * len(head))
        return "\n".join("| " + " | ".join(row) + " |" for row in cells)
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
