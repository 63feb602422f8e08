"""Complex numbers, as pairs of real values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gee_jax._backends.kernel.codegen.builder import Value


class Complex:
    """Not a tuple, so that NumPy keeps it whole in an array."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Value, imag: Value) -> None:
        self.real, self.imag = real, imag

    @property
    def varying(self) -> bool:
        """Whether it differs between lanes."""
        return self.real.varying or self.imag.varying


Number = Value | Complex


class Parts(NamedTuple):
    """The dtype of a number's real values, and how many it has."""

    dtype: np.dtype
    number: int


def parts_of(dtype: np.dtype) -> Parts:
    """How a dtype is made up."""
    return Parts(np.finfo(dtype).dtype, 2) if dtype.kind == "c" else Parts(dtype, 1)


def split(number: Number) -> tuple[Value, ...]:
    """A number's real values."""
    return (number.real, number.imag) if isinstance(number, Complex) else (number,)


def joined(dtype: np.dtype, values: Iterator[Value]) -> Number:
    """A number from the next real values."""
    return Complex(next(values), next(values)) if dtype.kind == "c" else next(values)
