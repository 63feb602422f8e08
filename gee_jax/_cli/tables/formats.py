"""A workbook's numbers and dates as the sheet shows them, for labels.

This covers the usual codes of number formats (ECMA-376, part 1, 18.8.31). Any other gives None.
"""

import datetime
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

# Excel shows these two built-in formats in the reader's locale, so the file does not fix them.
_BY_LOCALE = {"mm-dd-yy": "yyyy-mm-dd", "m/d/yy h:mm": "yyyy-mm-dd hh:mm"}
_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_DATE_TOKEN = re.compile(rf"{_LITERAL}|am/pm|y+|m+|d+|h+|s+|.", re.IGNORECASE)
_NUMBER_TOKEN = re.compile(rf"{_LITERAL}|[0#][0#,]*(?:\.[0#]+)?|.")
# For each letter of a date's format, strftime's field by how often the letter stands.
_FIELDS = {"y": "yyYY", "m": "mmbB", "d": "ddaA", "h": "HH", "minute": "MM", "s": "SS"}
# Enough digits for any float64 in full.
_EXACT = Context(prec=400, rounding=ROUND_HALF_UP)


def shown(value: Any, number_format: str) -> str | None:
    """The text of a cell with this value and format."""
    code = _BY_LOCALE.get(number_format, number_format).split(";")[0]
    if isinstance(value, datetime.date | datetime.time):
        return None if "s.0" in code.lower() else _date(value, _DATE_TOKEN.findall(code))
    if type(value) in (int, float) and 0 <= value < float("inf"):
        return _number(Decimal(repr(value)), _NUMBER_TOKEN.findall(code))
    return None


def _literal(token: str) -> str:
    if token[0] in "_*[":
        return ""
    return token[1:-1] if token[0] == '"' else token[-1]


def _date(value: datetime.date | datetime.time, tokens: list[str]) -> str:
    lowered = [token.lower() for token in tokens]
    letters, parts = [token[0] for token in lowered if token[0] in "ymdhs"], []
    # An m is a minute if it follows an hour or comes before a second.
    neighbours = zip(["", *letters], [*letters[1:], ""])
    for token, lower in zip(tokens, lowered):
        if lower[0] not in "ymdhs":
            parts.append(value.strftime("%p") if lower == "am/pm" else _literal(token))
            continue
        before, after = next(neighbours)
        is_minute = lower in ("m", "mm") and (before == "h" or after == "s")
        field = _FIELDS["minute" if is_minute else lower[0]][: len(lower)][-1]
        text = value.strftime("%I" if field == "H" and "am/pm" in lowered else f"%{field}")
        parts.append(text.removeprefix("0") if len(lower) == 1 else text)
    return "".join(parts).strip()


def _number(value: Decimal, tokens: list[str]) -> str | None:
    fields = [token for token in tokens if token[0] in "0#"]
    if not fields or {"E", "e", "?", "."} & set(tokens) or fields[-1].endswith(","):
        return None
    whole, _, fraction = fields[-1].partition(".")
    value = _EXACT.quantize(value * 100 ** tokens.count("%"), Decimal(10) ** -len(fraction))
    digits, point, decimals = format(value, ",f" if "," in whole else "f").partition(".")
    required = fraction.count("0")
    decimals = decimals[:required] + decimals[required:].rstrip("0")
    digits = digits.zfill("".join([*fields[:-1], whole]).count("0")) + point + decimals
    # The digits fill the fields from the right, and the first field takes all that are left.
    parts, left = [], len(fields)
    for token in reversed(tokens):
        if token[0] in "0#":
            left -= 1
            cut = -len(token) if left else 0
            parts.append(digits[cut:])
            digits = digits[:cut]
        else:
            parts.append(_literal(token))
    return "".join(reversed(parts)).strip()
