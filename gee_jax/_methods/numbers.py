"""Exact coefficients from what people write, and back."""

import numbers
import re
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

MAX_CHARACTERS = 400
MAX_EXPONENT = 100

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE]([+-]?\d+))?"
_NUMBER = re.compile(rf"([+-]?{_DECIMAL})(?:\s*/\s*([+-]?{_DECIMAL}))?", re.ASCII)


def exact(value: Any, where: str) -> Fraction:
    """The exact value of an integer, a decimal, or a ratio such as "1/3"."""
    if isinstance(value, Fraction):
        number = value
    elif isinstance(value, str | Decimal | numbers.Real) and not isinstance(value, bool):
        number = _parse(str(value), where)
    else:
        raise ValueError(f'{where} is {value!r:.60}. Give a number such as 2, 0.25 or "1/3".')
    if abs(number) > 10**MAX_EXPONENT:
        raise ValueError(f"{where} is above 1e{MAX_EXPONENT}, the limit. Rescale the method.")
    return number


def _parse(text: str, where: str) -> Fraction:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"{where} has {len(text)} characters; the limit is {MAX_CHARACTERS}. Round it."
        )
    match = _NUMBER.fullmatch(text.strip().replace("−", "-"))
    if not match:
        raise ValueError(f'{where} is {text!r:.60}, no number. Write it like 2, 0.25 or "1/3".')
    top, top_exponent, bottom, bottom_exponent = match.groups()
    if any(abs(int(exponent or 0)) > MAX_EXPONENT for exponent in (top_exponent, bottom_exponent)):
        raise ValueError(f"{where} is {text:.60}. Keep the exponent within ±{MAX_EXPONENT}.")
    if Fraction(bottom or 1) == 0:
        raise ValueError(f"{where} is {text:.60}, a division by zero. Correct the denominator.")
    return Fraction(top) / Fraction(bottom or 1)


def is_list(value: Any) -> bool:
    """Whether the value is a sequence of entries, as opposed to a number or text."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def exact_vector(values: Any, name: str, length: int | None = None) -> np.ndarray:
    """An object array of fractions."""
    if not is_list(values) or length not in (None, len(values)):
        found = f"has {len(values)} entries" if is_list(values) else f"is {values!r:.60}"
        raise ValueError(f"{name} {found}. Give a list of {length or 'some'} numbers.")
    entries = values.tolist() if hasattr(values, "tolist") else values
    return np.array([exact(x, f"{name}[{i}]") for i, x in enumerate(entries)], dtype=object)


def exact_matrix(rows: Any, name: str, shape: tuple[int, int]) -> np.ndarray:
    """An object array of fractions, of this shape."""
    if not is_list(rows) or len(rows) != shape[0]:
        found = f"has {len(rows)} rows" if is_list(rows) else f"is {rows!r:.60}"
        raise ValueError(f"{name} {found}. Its shape must be {shape[0]} × {shape[1]}.")
    parsed = [exact_vector(row, f"{name}[{i}]", shape[1]) for i, row in enumerate(rows)]
    return np.array(parsed, dtype=object).reshape(shape)


class Digits(str):
    """A decimal from a file, kept as written so that it loses no digit."""


def syntax_advice(text: str, line: int, column: int) -> str:
    """The remedy for a syntax error of JSON or TOML at this place, counted from 1."""
    rest = "".join(text.split("\n")[line - 1 : line])
    before, rest = rest[: column - 1], rest[column - 1 :]
    if before.rstrip()[-1:].isdigit() and re.match(r"\s*/\s*[+-]?\.?\d", rest):
        return 'Ratios need quotes, as in "1/3".'
    return "Correct it there."


def whole_number(value: Any, name: str, low: int, high: int) -> int:
    """An integer within stated limits. A file may write it as 2.0."""
    if isinstance(value, Digits | Fraction):
        number = exact(value, name)
        value = int(number) if number.denominator == 1 else float(number)
    integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not integer or not low <= value <= high:
        shown = repr(value) if isinstance(value, str) else str(value)
        raise ValueError(f"{name} is {shown:.60}. Give a whole number from {low} to {high}.")
    return int(value)


def as_text(number: Fraction) -> str:
    """Text that `exact` reads back to the same number: a long decimal if it is one, or a ratio."""
    if number.denominator > 10**6 and 10**MAX_EXPONENT % number.denominator == 0:
        context = Context(prec=MAX_CHARACTERS)
        return f"{context.divide(number.numerator, number.denominator):f}"
    return str(number)
