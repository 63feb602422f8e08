"""Which entries of y each entry of f depends on, read from its traced program.

Each array gets a sparse matrix of booleans, with a row for each of its entries and a column for
each entry of y. An operation without a rule makes all of its results depend on all of its operands,
which is never wrong.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from gee_jax._tracing.links import MOST_ENTRIES, Constant, constant_of, folded, links, origins
from gee_jax._tracing.program import CALLS, Program, interpret
from gee_jax._tracing.vectorising import vectorised


@dataclasses.dataclass(frozen=True, repr=False)
class Pattern:
    """The places of a square matrix's nonzeros, row by row, in a form that can be hashed."""

    row_starts: bytes
    column_numbers: bytes

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """The pattern of a dense or sparse matrix of booleans."""
        rows = sparse.csr_array(matrix).sorted_indices()
        return cls(*(x.astype(np.int32).tobytes() for x in (rows.indptr, rows.indices)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The pattern as a sparse matrix of booleans."""
        starts, size = np.frombuffer(self.row_starts, np.int32), self.size
        return sparse.csr_array((np.ones(self.count, bool), self.columns, starts), (size, size))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(np.frombuffer(self.row_starts, np.int32)) - 1

    @property
    def count(self) -> int:
        """The number of nonzeros."""
        return len(self.columns)

    @property
    def rows(self) -> np.ndarray:
        """The row of each nonzero."""
        return rows_of(self.matrix)

    @property
    def columns(self) -> np.ndarray:
        """The column of each nonzero."""
        return np.frombuffer(self.column_numbers, np.int32)

    def find(self, rows: Any, columns: Any) -> np.ndarray:
        """The position of each of these places among the nonzeros, or `count` if it is none."""
        wanted = np.asarray(rows, np.int64) * self.size + columns
        return positions_in(self.rows.astype(np.int64) * self.size + self.columns, wanted)


def rows_of(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each entry that a sparse matrix stores."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def positions_in(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number stands among sorted keys that are not negative, or their count."""
    found = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[found] == wanted, found, len(keys)).astype(np.int32)


class TooDense(Exception):
    """An operation couples too many entries to list them. The exception's text is its name."""


class _Known(NamedTuple):
    """What an array depends on, if on y at all; and its value, if that is a constant."""

    reads: sparse.csr_array | None
    constant: Constant


def dependence(f: Program, constants: dict[int, np.ndarray]) -> sparse.csr_array:
    """False where ∂fᵢ/∂yⱼ is surely zero. `constants` are parameters, by their place in `uses`."""
    ends = np.cumsum([like.size for like in f.outputs]).tolist()
    size, identity = ends[-1], sparse.eye_array(ends[-1], dtype=bool, format="csr")
    leaves = [_Known(identity[a:b], None) for a, b in zip([0, *ends], ends)]
    params = [
        _Known(None, constant_of(constants[i]) if i in constants else None)
        for i in range(len(f.uses))
    ]
    results = _through(size, vectorised(f).jaxpr, [_Known(None, None), *leaves, *params])
    rows = [_or_nothing(x.reads, like.size, size) for x, like in zip(results, f.outputs)]
    return sparse.vstack(rows, format="csr")


def _or_nothing(reads: sparse.csr_array | None, entries: int, size: int) -> sparse.csr_array:
    return sparse.csr_array((entries, size), dtype=bool) if reads is None else reads


def _through(size: int, closed: Any, inputs: Sequence[_Known]) -> list[_Known]:
    def known(value: Any) -> _Known:
        return _Known(None, constant_of(value))

    inputs = [*map(known, getattr(closed, "consts", ())), *inputs]
    jaxpr = getattr(closed, "jaxpr", closed)
    return interpret(jaxpr, inputs, partial(_apply, size), lambda literal: known(literal.val))


def _apply(size: int, eqn: Any, operands: list[_Known]) -> Sequence[_Known]:
    name, avals = eqn.primitive.name, [v.aval for v in eqn.outvars]
    if CALLS.get(name) in eqn.params:
        return _through(size, eqn.params[CALLS[name]], operands)
    inexact = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in avals]
    if all(x.reads is None for x in operands) or not any(inexact):
        return [_Known(None, x) for x in folded(eqn, [x.constant for x in operands])]
    if any(aval.size > MOST_ENTRIES for aval in avals):
        raise TooDense(name)
    found = _by_rule(size, eqn, operands) or _on_everything(size, eqn, operands)
    return [_Known(reads if flag else None, None) for reads, flag in zip(found, inexact)]


def _by_rule(size: int, eqn: Any, operands: list[_Known]) -> list[Any] | None:
    name, constants = eqn.primitive.name, [x.constant for x in operands]
    followed = {i: x.reads for i, x in enumerate(operands) if x.reads is not None}
    if name == "cond":
        branches = [_through(size, branch, operands[1:]) for branch in eqn.params["branches"]]
        return [_union([x.reads for x in each]) for each in zip(*branches)]
    if moves := origins(eqn, [x.reads is not None for x in operands], constants):
        stacked = sparse.vstack([_or_nothing(None, 1, size), *followed.values()], format="csr")
        return [_rows_at(name, stacked, each) for each in moves]
    parts = []
    for i, reads in followed.items():
        if (found := links(eqn, i, constants)) is None:
            return None
        terms = _rows_at(name, reads, found.sources)
        places = (found.results[rows_of(terms)], terms.indices)
        parts.append(sparse.csr_array((terms.data, places), (eqn.outvars[0].aval.size, size)))
    return [_union(parts)]


def _union(parts: Sequence[sparse.csr_array | None]) -> sparse.csr_array | None:
    present = [x for x in parts if x is not None]
    return sum(present[1:], present[0]) if present else None


def _rows_at(name: str, reads: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    if (reads.indptr[rows + 1] - reads.indptr[rows]).sum(dtype=np.int64) > MOST_ENTRIES:
        raise TooDense(name)
    return reads[rows]


def _on_everything(size: int, eqn: Any, operands: list[_Known]) -> list[sparse.csr_array]:
    read = np.zeros((1, size), bool)
    for x in operands:
        if x.reads is not None:
            read[0, x.reads.indices] = True
    row, name = sparse.csr_array(read), eqn.primitive.name
    return [_rows_at(name, row, np.zeros(v.aval.size, np.int32)) for v in eqn.outvars]
