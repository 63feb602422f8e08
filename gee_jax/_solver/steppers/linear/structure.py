"""The zeros of a stiff step's matrix M − γ·Δt·J, and the work that they save."""

import dataclasses
import math
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gee_jax._solver.steppers.linear.markowitz import Column, markowitz_columns
from gee_jax._solver.steppers.linear.ordering import Round, rounds_for
from gee_jax._tracing.sparsity import Pattern

# An elimination is written out up to this many operations, which compile in about a second. That
# is a dense matrix of 32 rows.
MOST_OPERATIONS = 12_000
# Each row adds to every solve that is written out, however few operations its factors take.
_MOST_WRITTEN_ROWS = 512
# The factors may have this many nonzeros, for which a solve needs a few gigabytes.
MOST_NONZEROS = 10_000_000
# A library's dense factorisation does about this many multiply-adds in the time of a sparse one.
_DENSE_SPEED = 10
# From this many colours on, finding them would take long and save little.
_MOST_COLOURS = 2000


class Table(NamedTuple):
    """An array whose values are known, in a form that can be hashed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    data: bytes

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


@dataclasses.dataclass(frozen=True)
class Structure:
    """Which entries of J and of M may be other than zero.

    Attributes:
        jacobian, mass: The two patterns. `mass` is None where M is the identity.
        pivots: Whether rows must be swapped, since the diagonal may be zero.
        indices: The indices and masks that f closes over, each with its place in f's `uses`.
    """

    jacobian: Pattern
    mass: Pattern | None
    pivots: bool
    indices: tuple[tuple[int, Table], ...] = dataclasses.field(default=(), repr=False)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.jacobian.size

    @cached_property
    def matrix(self) -> Pattern:
        """The pattern of M − γ·Δt·J, with the whole diagonal."""
        whole = self.jacobian.matrix + sparse.eye_array(self.size, dtype=bool)
        return Pattern.of(whole + self.mass.matrix if self.mass else whole)

    @cached_property
    def groups(self) -> np.ndarray:
        """A colouring of J's columns, in which columns of one colour have no row in common.

        One Jacobian product then gives all columns of a colour (Curtis, Powell and Reid, 1974).
        """
        # A row needs a colour for each of its nonzeros.
        if np.diff(self.jacobian.matrix.indptr).max() >= min(self.size, _MOST_COLOURS):
            return np.arange(self.size)
        # The colours in each row are the bits of an integer.
        taken, groups = [0] * self.size, []
        for rows in self.jacobian.matrix.T.tolil().rows:
            used = reduce(or_, (taken[i] for i in rows), 0)
            first_free = ~used & (used + 1)
            for i in rows:
                taken[i] |= first_free
            groups.append(first_free.bit_length() - 1)
        return np.array(groups)

    @cached_property
    def rounds(self) -> list[Round] | None:
        """A sparse elimination; None if rows must be swapped, or the factors are too large."""
        return None if self.pivots else rounds_for(self.matrix, MOST_NONZEROS)

    @cached_property
    def operations(self) -> float:
        """About how many multiply-adds a sparse elimination takes."""
        return math.inf if self.rounds is None else sum(each.operations for each in self.rounds)

    @property
    def is_sparse(self) -> bool:
        """Whether a sparse elimination beats a library's dense one, or must stand in for it."""
        too_large = self.size**2 > MOST_NONZEROS
        return too_large or _DENSE_SPEED * self.operations <= self.size**3 / 3

    @cached_property
    def columns(self) -> tuple[Column, ...] | None:
        """The steps of the elimination in Markowitz's order; None if too many to write out."""
        if self.matrix.count > MOST_OPERATIONS or self.size > _MOST_WRITTEN_ROWS:
            return None
        return markowitz_columns(self.matrix, MOST_OPERATIONS, self.pivots)
