"""The zeros of a stiff step's matrix M − γ·Δt·J, and the work that they save."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

# An elimination is written out up to this many operations, which compile in about a second. That
# is a dense matrix of 32 rows.
MOST_OPERATIONS = 12_000


class Column(NamedTuple):
    """One step of Gaussian elimination.

    Attributes:
        pivot: The row and column that is eliminated.
        below: The remaining rows that have a nonzero in the pivot's column.
        right: The remaining columns that have a nonzero in the pivot's row.
    """

    pivot: int
    below: tuple[int, ...]
    right: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Structure:
    """Which entries of J and of M may be other than zero, as packed bits.

    Attributes:
        size: The number of rows.
        jacobian_bits, mass_bits: The two patterns. `mass_bits` is None where M is the identity.
        pivots: Whether rows must be swapped, since the diagonal may be zero.
    """

    size: int
    jacobian_bits: bytes
    mass_bits: bytes | None
    pivots: bool

    @classmethod
    def of(cls, jacobian: np.ndarray, mass: np.ndarray | None, pivots: bool) -> "Structure":
        """The structure for patterns that are given as matrices of booleans."""
        mass_bits = None if mass is None else np.packbits(mass).tobytes()
        return cls(len(jacobian), np.packbits(jacobian).tobytes(), mass_bits, pivots)

    def _unpacked(self, bits: bytes) -> np.ndarray:
        flat = np.unpackbits(np.frombuffer(bits, np.uint8), count=self.size**2)
        return flat.reshape(self.size, self.size).astype(bool)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self._unpacked(self.jacobian_bits)

    @cached_property
    def mass(self) -> np.ndarray:
        bits = self.mass_bits
        return np.eye(self.size, dtype=bool) if bits is None else self._unpacked(bits)

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.jacobian | self.mass | np.eye(self.size, dtype=bool)

    @cached_property
    def groups(self) -> np.ndarray:
        """A colouring of J's columns, in which columns of one colour have no row in common.

        One Jacobian product then gives all columns of a colour (Curtis, Powell and Reid, 1974).
        """
        if self.jacobian.all():
            return np.arange(self.size)
        taken, groups = np.zeros_like(self.jacobian), np.zeros(self.size, int)
        for j, column in enumerate(self.jacobian.T):
            groups[j] = np.argmin(taken[:, column].any(axis=1))
            taken[groups[j]] |= column
        return groups

    @cached_property
    def columns(self) -> tuple[Column, ...] | None:
        """The steps of the elimination in Markowitz's order; None if they take too much work."""
        if self.matrix.sum() > MOST_OPERATIONS:
            return None
        rest, left = self.matrix.copy(), np.ones(self.size, bool)
        columns, operations = [], 0
        for _ in range(self.size):
            fill = (rest.sum(axis=0) - 1) * (rest.sum(axis=1) - 1)
            k = int(np.argmin(np.where(left, fill, np.inf)))
            row, below = rest[k].copy(), np.flatnonzero(rest[:, k] & (np.arange(self.size) != k))
            if self.pivots:
                row |= rest[below].any(axis=0)
            rest[below] |= row
            rest[k] = rest[:, k] = row[k] = left[k] = False
            columns.append(Column(k, tuple(below.tolist()), tuple(np.flatnonzero(row).tolist())))
            # A swap takes two selects for each entry.
            operations += len(below) * (1 + int(row.sum())) * (3 if self.pivots else 1)
            if operations > MOST_OPERATIONS:
                return None
        return tuple(columns)
