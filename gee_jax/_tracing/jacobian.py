"""A program for the nonzeros of f's Jacobian, at a cost that follows their number.

Products J·v need one pass through f for each nonzero in the fullest row, and a species that takes
part in many reactions fills a row. Here the program of J·v is run once instead, on all v at once.
Each of its tangents is then a sparse matrix, with a row for each entry and a column for each entry
of y. The places of the nonzeros are worked out now, and only their values are left to compute.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from gee_jax._arrays import Array, added_at, taken
from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.links import (
    ELEMENTWISE,
    MOST_ENTRIES,
    Constant,
    Links,
    constant_of,
    folded,
    links,
    origins,
)
from gee_jax._tracing.program import Program, interpret, tangent
from gee_jax._tracing.sparsity import Pattern, positions_in, rows_of


class _Value(NamedTuple):
    """An array that does not depend on v."""

    array: Any
    constant: Constant


class _Tangent(NamedTuple):
    """A sparse matrix. For each nonzero, `places` holds the position of its value in `numbers`."""

    places: sparse.csr_array
    numbers: Array
    constant: Constant = None


class _Unsuited(Exception):
    """An operation has no rule, or the tangents have too many nonzeros."""


def sparse_jacobian(
    f: Program, indices: dict[int, np.ndarray], pattern: Pattern, most_terms: int
) -> Program | None:
    """A program of f's inputs that gives the entries of its Jacobian at the places of a pattern.

    Args:
        f: A function of a real state in one precision.
        indices: The values of those of its parameters that are tables of indices, by their place
            in `uses`.
        pattern: The places. They include all nonzeros.
        most_terms: The result is None if it would compute more terms than this, or if f has an
            operation that is not understood here.
    """
    count, first_param = len(f.outputs), len(f.jaxpr.in_avals) - len(f.uses)

    def nonzeros(t: Array, *rest: Array) -> list[Array]:
        y, extras = list(rest[:count]), rest[count : first_param - 1]
        given = enumerate(rest[first_param - 1 :])
        params = {f.uses[i]: indices.get(i, x) for i, x in given}

        def slope(y: list[Array]) -> list[Array]:
            return f(t, [*y, *extras], params)  # type: ignore[arg-type]

        product = jax.make_jaxpr(lambda v: tangent(f, slope, y, v)[1])(y)
        walk = _Walk(pattern.size, min(most_terms, MOST_ENTRIES))
        return [_at_places(walk.through(product, _identity(y)), y, pattern)]

    try:
        return f.derived(nonzeros)
    except _Unsuited:
        return None


def _identity(y: Sequence[Array]) -> list[_Tangent]:
    ends = np.cumsum([leaf.size for leaf in y]).tolist()
    whole = sparse.eye_array(ends[-1], dtype=np.int32, format="csr")
    whole.data[:] = 0
    return [_Tangent(whole[a:b], jnp.ones(1, y[0].dtype)) for a, b in zip([0, *ends], ends)]


def _at_places(results: Sequence[Any], y: Sequence[Array], pattern: Pattern) -> Array:
    size, dtype = pattern.size, y[0].dtype
    whole = _stacked(
        [x if isinstance(x, _Tangent) else _zero(a.size, size, dtype) for x, a in zip(results, y)]
    )
    places = whole.places.sorted_indices()
    keys = rows_of(places).astype(np.int64) * size + places.indices
    found = positions_in(keys, pattern.rows.astype(np.int64) * size + pattern.columns)
    padded = jnp.concatenate([whole.numbers, jnp.zeros(1, dtype)])
    return taken(padded, np.append(places.data, len(whole.numbers))[found])


def _zero(entries: int, size: int, dtype: Any) -> _Tangent:
    return _Tangent(sparse.csr_array((entries, size), dtype=np.int32), jnp.zeros(0, dtype))


def _stacked(tangents: Sequence[_Tangent]) -> _Tangent:
    """The matrices one above another. Those that share their numbers go on sharing them."""
    starts: dict[int, int] = {}
    vectors, blocks, length = [], [], 0
    for places, numbers, _ in tangents:
        if id(numbers) not in starts and len(numbers):
            starts[id(numbers)], length = length, length + len(numbers)
            vectors.append(numbers)
        blocks.append(places.copy())
        blocks[-1].data += starts.get(id(numbers), 0)
    numbers = jnp.concatenate(vectors) if vectors[1:] else (vectors or [tangents[0].numbers])[0]
    return _Tangent(sparse.vstack(blocks, format="csr"), numbers)


def _value(array: Any) -> _Value:
    return _Value(array, constant_of(array))


class _Walk:
    """Runs a program that is linear in its inputs, on sparse matrices with `size` columns."""

    def __init__(self, size: int, most_terms: int) -> None:
        self.size, self.terms_left = size, most_terms

    def through(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        inputs = [*map(_value, closed.consts), *inputs]
        return interpret(closed.jaxpr, inputs, self._apply, lambda literal: _value(literal.val))

    def _apply(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name, constants = eqn.primitive.name, [x.constant for x in operands]
        tangents = {i: x for i, x in enumerate(operands) if isinstance(x, _Tangent)}
        if name == "jit":
            return self.through(eqn.params["jaxpr"], operands)
        if not tangents:
            results = bind(eqn, *(x.array for x in operands))
            return list(map(_Value, results, folded(eqn, constants)))
        # Whatever else such an operation moves is zero, since the program is linear.
        if moves := origins(eqn, [i in tangents for i in range(len(operands))], constants):
            nothing = _zero(1, self.size, eqn.outvars[0].aval.dtype)
            whole = _stacked([nothing, *tangents.values()])
            return [_Tangent(self._rows(whole, each), whole.numbers) for each in moves]
        keys, terms = [], []
        for i, operand in tangents.items():
            found = links(eqn, i, constants)
            if found is None or (name.startswith("scatter") and name != "scatter-add"):
                raise _Unsuited
            rows = self._rows(operand, found.sources)
            found = found.only(rows_of(rows))
            keys.append(found.results.astype(np.int64) * self.size + rows.indices)
            terms.append(_weighted(eqn, operands, i, found, taken(operand.numbers, rows.data)))
        return [self._summed(eqn.outvars[0].aval, np.concatenate(keys), jnp.concatenate(terms))]

    def _rows(self, operand: _Tangent, rows: np.ndarray) -> sparse.csr_array:
        starts = operand.places.indptr
        self.terms_left -= int((starts[rows + 1] - starts[rows]).sum(dtype=np.int64))
        if self.terms_left < 0:
            raise _Unsuited
        return operand.places[rows]

    def _summed(self, aval: Any, keys: np.ndarray, terms: Array) -> _Tangent:
        """The matrix in which the terms with the same key, which is a flat place, are added up."""
        distinct, places, groups = np.unique(keys, return_index=True, return_inverse=True)
        if len(distinct) < len(keys):
            terms = added_at(jnp.zeros(len(distinct), terms.dtype), groups, terms)
            places = np.arange(len(distinct))
        starts = np.searchsorted(distinct, np.arange(aval.size + 1) * self.size)
        parts = (places.astype(np.int32), distinct % self.size, starts)
        return _Tangent(sparse.csr_array(parts, (aval.size, self.size)), terms)


def _weighted(eqn: Any, operands: list[Any], position: int, found: Links, terms: Array) -> Array:
    """What each nonzero of one operand adds to the result, given the link that it passes along."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape

    def entries(positions: np.ndarray, operand: Any, variable: Any) -> Array:
        if isinstance(operand, _Tangent):
            return jnp.zeros(len(terms), variable.aval.dtype)
        return taken(jnp.ravel(jnp.asarray(operand.array, variable.aval.dtype)), positions)

    def at_results(operand: Any, variable: Any) -> Array:
        own = np.arange(variable.aval.size).reshape(variable.aval.shape)
        return entries(np.broadcast_to(own, shape).ravel()[found.results], operand, variable)

    if found.factors is not None:
        factors = entries(found.factors, operands[found.partner], eqn.invars[found.partner])
        return (factors * terms).astype(eqn.outvars[0].aval.dtype)
    if name in ("add", "add_any", "sub") or name not in ELEMENTWISE:
        return -terms if name == "sub" and position == 1 else terms
    if name == "div":
        # There are far fewer divisors than nonzeros.
        divisor = jnp.asarray(operands[1].array, terms.dtype)
        return terms * at_results(_value(1 / divisor), eqn.invars[1])
    pairs = enumerate(zip(operands, eqn.invars))
    return bind(eqn, *(terms if i == position else at_results(*each) for i, each in pairs))[0]
