"""What a column of cases, or a swept name, stands for."""

import re
import shlex
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from gee_jax._files import suggestion

LABEL = "label"
# Of several such columns, the earliest here labels the results.
LABELS = (LABEL, "id", "case", "name")
RESULT_FILE = (
    "it is a result file of gee-jax, and no table of cases. Give the file of cases that it came "
    "from, or copy its input columns to a new one."
)
_COMPONENT = re.compile(r"y0(?:\[(\d{1,7})\]|_(\d{1,7}))?")
# Digits alone in brackets are an index, as in "y0(1)", and no unit.
_UNIT = re.compile(r"(?:\((?![\d\s]*\))[^()]{1,40}\)|\[(?![\d\s]*\])[^\[\]]{1,40}\])$")
_MOST_CHOICES = 50


class Column(NamedTuple):
    """`place` says where its heading stands, for messages."""

    heading: str
    place: str
    values: np.ndarray


def folded(name: str) -> str:
    """Without its spaces and capitals."""
    return "".join(name.split()).casefold()


def component_of(name: str) -> int | None:
    """The index in "y0[2]" or "y0_2". A plain "y0" is the first."""
    match = _COMPONENT.fullmatch(folded(name))
    return int(match[1] or match[2] or 0) if match else None


def _reserved(name: str) -> str | None:
    if _COMPONENT.fullmatch(name):
        return f"y0[{component_of(name)}]"
    return name if name in ("t0", "t1") else LABEL if name in LABELS else None


def meaning_of(name: str, parameters: Collection[str]) -> str | None:
    """The parameter, "y0[i]", "t0", "t1" or "label" that a heading names.

    An exact name wins. Failing one, letter case and spaces do not count.
    """
    name = name.strip()
    if exact := name if name in parameters else _reserved(name):
        return exact
    matches = [parameter for parameter in parameters if folded(parameter) == folded(name)]
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be any of {matches}. Write it in the same letter case.")
    return matches[0] if matches else _reserved(folded(name))


def without_unit(heading: str, parameters: Collection[str]) -> str:
    """The name in a heading like "drag [1/s]", if the whole is no known name and that is."""
    bare = _UNIT.sub("", heading).strip()
    return bare if not meaning_of(heading, parameters) and meaning_of(bare, parameters) else heading


def unknown(name: str, parameters: Collection[str]) -> str:
    """The complaint about a name that means nothing."""
    choices = suggestion(name, [*parameters, "y0[0]", "y0[1]", "t0", "t1", LABEL])
    return f"{name!r:.60} is no parameter of the model. {choices}"


def unknown_column(heading: str, parameters: Collection[str]) -> str:
    """The complaint about a file's column that means nothing."""
    option = f"--ignore {shlex.quote(heading[:60])}"
    return f"{unknown(heading, parameters)} To leave the column out, give {option}."


def named_in(headings: Sequence[str], ignored: Collection[str]) -> list[int]:
    """The places of the columns that `--ignore` names. An exact name wins."""
    places = []
    for name in ignored:
        found = [i for i, heading in enumerate(headings) if heading == name.strip()] or [
            i
            for i, heading in enumerate(headings)
            if folded(name) in (folded(heading), folded(_UNIT.sub("", heading)))
        ]
        if not found:
            choices = suggestion(name, list(filter(None, headings))[:_MOST_CHOICES])
            raise ValueError(f"--ignore is {name!r:.60}, but no column has that name. {choices}")
        places += found
    return places
