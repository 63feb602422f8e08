"""Which entries of its operands each entry of an operation's result reads.

Entries are named by their positions in row-major order. An operation may need a constant, such as a
table of indices, to be understood. Without that it has no links, like one that has no rule here.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.unrolling import REARRANGING, rearranged

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type copy cos cosh digamma div erf erf_inv erfc exp exp2 expm1
    floor imag integer_pow lgamma log log1p log2 logistic max min mul name neg one_minus_square pow
    real reduce_precision rem round rsqrt select_n sharding_constraint sign sin sinh sqrt square
    stop_gradient sub tan tanh""".split()  # noqa: SIM905
)
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
# Operations that only move entries, and the positions of their operands that are indices.
_MOVES = dict.fromkeys([*REARRANGING, "pad", "tile"], slice(0)) | {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
# No array is followed entry by entry past this size. Up to it, float32 holds each position exactly.
MOST_ENTRIES = 1 << 24

# Gives an array that is known while tracing. It is None for any other array.
Constant = Callable[[], np.ndarray] | None


class Links(NamedTuple):
    """Entry `results[k]` of the result reads entry `sources[k]` of one operand.

    In a product, that is multiplied by entry `factors[k]` of the operand at the position `partner`.
    """

    results: np.ndarray
    sources: np.ndarray
    factors: np.ndarray | None = None
    partner: int = 0

    def only(self, kept: np.ndarray) -> "Links":
        """Those for which `kept` is true."""
        factors = None if self.factors is None else self.factors[kept]
        return Links(self.results[kept], self.sources[kept], factors, self.partner)


def constant_of(value: Any) -> Constant:
    """A value as a `Constant`."""
    return None if isinstance(value, jax.core.Tracer | jax.Ref) else lambda: value


def folded(eqn: Any, operands: Sequence[Constant]) -> list[Constant]:
    """An operation's results as constants, if its operands are. They are computed on demand."""
    if eqn.effects or not all(operands):
        return [None] * len(eqn.outvars)
    results = cache(
        lambda: _evaluated(eqn, [_typed(eqn, operands, i) for i in range(len(operands))])
    )
    return [partial(lambda i: results()[i], i) for i in range(len(eqn.outvars))]


def _typed(eqn: Any, constants: Sequence[Constant], position: int) -> Any:
    constant, dtype = constants[position], eqn.invars[position].aval.dtype
    assert constant is not None
    return np.asarray(constant(), dtype) if isinstance(dtype, np.dtype) else constant()


def _evaluated(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """An operation's results now. NumPy takes the common ones, each of which XLA would compile."""
    name = eqn.primitive.name
    if name in REARRANGING and all(isinstance(x, np.ndarray) for x in operands):
        return rearranged(name, eqn.params, eqn.outvars[-1].aval.shape, *operands)
    if name == "gather" and _picks_single_entries(eqn, operands[1]):
        return [operands[0][operands[1][..., 0]]]
    with jax.core.eval_context():
        return bind(eqn, *operands)


def _picks_single_entries(eqn: Any, indices: np.ndarray) -> bool:
    """Whether a gather or scatter is on a vector, with each index naming one of its entries."""
    shape = eqn.invars[0].aval.shape
    picked = (eqn.outvars[0] if eqn.primitive.name == "gather" else eqn.invars[2]).aval.shape
    is_plain = len(shape) == 1 and indices.shape == (*picked, 1)
    return is_plain and bool(((indices >= 0) & (indices < shape[0])).all())


def _positions(variable: Any) -> np.ndarray:
    return np.arange(variable.aval.size, dtype=np.int32).reshape(variable.aval.shape)


def origins(
    eqn: Any, followed: Sequence[bool], constants: Sequence[Constant]
) -> list[np.ndarray] | None:
    """If an operation only moves entries: where each entry of each result comes from.

    The entries of the `followed` operands are numbered from 1, one operand after another. An entry
    from anywhere else gets 0.
    """
    name, count = eqn.primitive.name, len(eqn.invars)
    if name not in _MOVES or not all(constants[_MOVES[name]]):
        return None
    if name == "scatter" and not (eqn.params["unique_indices"] and not eqn.params["update_jaxpr"]):
        return None
    operands, first = [], 1
    for i, variable in enumerate(eqn.invars):
        if i in range(count)[_MOVES[name]]:
            operands.append(_typed(eqn, constants, i))
        else:
            operands.append(np.asarray((first + _positions(variable)) * np.int32(followed[i])))
            first += variable.aval.size * followed[i]
    if name == "gather":
        eqn = eqn.replace(params=eqn.params | {"fill_value": 0})
    return [np.asarray(each).ravel() for each in _evaluated(eqn, operands)]


def links(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links | None:
    """The links to one operand of an arithmetic operation, but for those with a factor of zero."""
    name = eqn.primitive.name
    if name in ELEMENTWISE:
        return _of_elementwise(eqn, operand, constants)
    if name in _REDUCTIONS:
        kept = np.expand_dims(_positions(eqn.outvars[0]), tuple(eqn.params["axes"]))
        results, sources = np.broadcast_arrays(kept, _positions(eqn.invars[0]))
        return Links(results.ravel(), sources.ravel())
    if name.startswith("scatter"):
        return _of_scatter(eqn, operand, constants)
    found = _PRODUCTS[name](eqn, operand, constants) if name in _PRODUCTS else None
    if found and constants[found.partner]:
        return found.only(_typed(eqn, constants, found.partner).ravel()[found.factors] != 0)
    return found


def _of_elementwise(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links:
    shape, name = eqn.outvars[0].aval.shape, eqn.primitive.name
    sources = np.broadcast_to(_positions(eqn.invars[operand]), shape)
    found, other = Links(_positions(eqn.outvars[0]).ravel(), sources.ravel()), 1 - operand
    # A factor or an exponent that is a known zero, as in a table of a network's reactions.
    if shape and (name == "mul" or (name == "pow" and operand == 0)) and constants[other]:
        return found.only(np.broadcast_to(_typed(eqn, constants, other) != 0, shape).ravel())
    return found


def _of_scatter(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links | None:
    sources = _positions(eqn.invars[operand]).ravel()
    if operand == 0:
        return Links(sources, sources)
    if not constants[1]:
        return None
    indices, array, updates = _typed(eqn, constants, 1), eqn.invars[0], eqn.invars[2]
    if _picks_single_entries(eqn, indices):
        return Links(indices.ravel(), sources)

    def added(x: Any) -> Any:
        zeros, numbers = np.zeros(array.aval.shape, np.float32), eqn.params["dimension_numbers"]
        return jax.lax.scatter_add(zeros, indices, x, numbers, mode=eqn.params["mode"])

    # Its transpose fetches each update's place. One that is dropped gets 0.
    with jax.core.eval_context():
        fetch = jax.linear_transpose(added, np.zeros(updates.aval.shape, np.float32))
        (goals,) = fetch(np.asarray(_positions(array) + 1, np.float32))
    goals = np.asarray(goals).astype(np.int32).ravel()
    return Links(goals - 1, sources).only(goals > 0)


def _of_matrix_product(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links | None:
    def as_matrices(variable: Any, summed: Any, batch: Any) -> np.ndarray:
        array = _positions(variable)
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[a] for a in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    left, right = map(as_matrices, eqn.invars, *eqn.params["dimension_numbers"])
    shape = (len(left), left.shape[1], *right.shape[1:])
    if math.prod(shape) > MOST_ENTRIES:
        return None
    results = _positions(eqn.outvars[0]).reshape(*shape[:3], 1)
    terms = (x.ravel() for x in np.broadcast_arrays(results, left[:, :, None], right[:, None]))
    results, *sources = terms
    return Links(results, sources[operand], sources[1 - operand], 1 - operand)


def _of_convolution(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links | None:
    """The links to the image, which is the first operand."""
    params, specs = eqn.params, eqn.params["dimension_numbers"]
    variables = (*eqn.invars, *eqn.outvars)
    image, filters, results = (_positions(v).transpose(s) for v, s in zip(variables, specs))
    is_plain = params["batch_group_count"] == 1 and set(params["lhs_dilation"]) <= {1}
    if operand or not is_plain or results.size * filters[0].size > MOST_ENTRIES:
        return None
    # The axes of a term: the batch, the output's channel and place, and those within the filter.
    batch, channel, *rest = np.indices((*results.shape, *filters.shape[1:]), np.int32, sparse=True)
    places, (within, *offsets) = rest[: image.ndim - 2], rest[image.ndim - 2 :]
    group = channel // (len(filters) // params["feature_group_count"])
    index, inside = [batch, group * filters.shape[1] + within], np.True_
    for axis, (place, offset) in enumerate(zip(places, offsets)):
        at = place * params["window_strides"][axis] + offset * params["rhs_dilation"][axis]
        at, length = at - params["padding"][axis][0], image.shape[2 + axis]
        index.append(at.clip(0, length - 1))
        inside = inside & (at == index[-1])
    terms = (results[batch, channel, *places], image[*index], filters[channel, within, *offsets])
    own, sources, factors, kept = (x.ravel() for x in np.broadcast_arrays(*terms, inside))
    return Links(own, sources, factors, partner=1).only(kept)


def _of_sparse_product(eqn: Any, operand: int, constants: Sequence[Constant]) -> Links | None:
    """The links to the vector that a `BCOO` matrix of `jax.experimental.sparse` multiplies."""
    summed, batch = eqn.params["dimension_numbers"]
    is_plain = [v.aval.ndim for v in (*eqn.invars, *eqn.outvars)] == [1, 2, 1, 1] and not batch[0]
    if operand != 2 or not is_plain or not constants[1]:
        return None
    indices, (axis,) = _typed(eqn, constants, 1), summed[0]
    found = Links(indices[:, 1 - axis], indices[:, axis], _positions(eqn.invars[0]), partner=0)
    # Such a matrix may be padded with indices that lie outside it.
    return found.only((indices < eqn.params["lhs_spinfo"].shape).all(axis=1))


_PRODUCTS = {
    "dot_general": _of_matrix_product,
    "conv_general_dilated": _of_convolution,
    "bcoo_dot_general": _of_sparse_product,
}
