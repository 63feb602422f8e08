"""What a column of cases, or a swept name, stands for."""

import re
from collections.abc import Collection

from gee_jax._files import suggestion

LABEL = "label"
_LABELS = (LABEL, "name", "id", "case")
_COMPONENT = re.compile(r"y0(?:\[(\d{1,7})\]|_(\d{1,7}))?")


def _folded(name: str) -> str:
    return "".join(name.split()).casefold()


def component_of(name: str) -> int | None:
    """The index in "y0[2]" or "y0_2". A plain "y0" is the first."""
    match = _COMPONENT.fullmatch(_folded(name))
    return int(match[1] or match[2] or 0) if match else None


def meaning_of(name: str, parameters: Collection[str]) -> str | None:
    """The parameter, "y0[i]", "t0", "t1" or "label" that a heading names, in any letter case."""
    if name.strip() in parameters:
        return name.strip()
    folded = _folded(name)
    matches = [parameter for parameter in parameters if _folded(parameter) == folded]
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be any of {matches}. Write it in the same letter case.")
    if (index := component_of(name)) is not None:
        matches.append(f"y0[{index}]")
    matches += [folded] if folded in ("t0", "t1") else [LABEL] if folded in _LABELS else []
    return matches[0] if matches else None


def unknown(name: str, parameters: Collection[str]) -> str:
    """The complaint about a name that means nothing."""
    choices = suggestion(name, [*parameters, "y0[0]", "y0[1]", "t0", "t1", LABEL])
    return f"{name!r} is no parameter of the model. {choices}"
