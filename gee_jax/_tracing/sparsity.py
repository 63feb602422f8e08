"""Which entries of y each entry of f depends on, read from its traced program.

Each entry of each array gets a set of y's entries, as the bits of an integer. An operation without
a rule makes all of its results depend on all of its operands, which is never wrong.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import Program, interpret
from gee_jax._tracing.unrolling import REARRANGING, rearranged

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any asin asinh atan atan2 atanh cbrt clamp complex conj
    convert_element_type copy cos cosh div erf erfc exp exp2 expm1 imag integer_pow lgamma log
    log1p logistic max min mul neg pow real rem rsqrt select_n sin sinh sqrt square sub tan
    tanh""".split()  # noqa: SIM905
)
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# An operation on more entries than this gets no rule, which would take too long.
_MOST_ENTRIES = 1 << 20


class _Known(NamedTuple):
    """Each entry's set; and if the array is a constant, a function that gives it."""

    sets: np.ndarray
    value: Callable[[], np.ndarray] | None


def dependence(f: Program, constants: dict[int, np.ndarray]) -> np.ndarray:
    """False where ∂fᵢ/∂yⱼ is surely zero. `constants` are parameters, by their place in `uses`."""
    count, leaves = 0, []
    for like in f.outputs:
        bits = np.array([1 << i for i in range(count, count + like.size)], object)
        leaves.append(_Known(bits.reshape(like.shape), None))
        count += like.size
    params = [
        _constant(constants[i]) if i in constants else _Known(_filled(0, aval.shape), None)
        for i, aval in enumerate(f.jaxpr.in_avals[1 + len(leaves) :])
    ]
    with jax.core.eval_context():
        results = _through(f.jaxpr, [_Known(_filled(0, ()), None), *leaves, *params])
    rows = [bits for result in results for bits in result.sets.flat]
    return np.array([[bits >> j & 1 for j in range(count)] for bits in rows], bool)


def _filled(bits: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.array(bits, object), shape)


def _constant(value: Any) -> _Known:
    plain = not isinstance(value, jax.core.Tracer | jax.Ref)
    return _Known(_filled(0, np.shape(value)), (lambda: value) if plain else None)


def _union(sets: np.ndarray, axis: Any = None) -> Any:
    return np.bitwise_or.reduce(sets, axis, initial=0)


def _through(closed: Any, inputs: Sequence[_Known]) -> list[_Known]:
    consts = map(_constant, getattr(closed, "consts", ()))
    jaxpr = getattr(closed, "jaxpr", closed)
    return interpret(jaxpr, [*consts, *inputs], _apply, lambda literal: _constant(literal.val))


def _apply(eqn: Any, operands: list[_Known]) -> Sequence[_Known]:
    name, avals = eqn.primitive.name, [v.aval for v in eqn.outvars]
    if name in _CALLS:
        return _through(eqn.params[_CALLS[name]], operands)
    if not eqn.effects and all(x.value for x in operands):
        results = cache(lambda: bind(eqn, *(_typed(x, v) for x, v in zip(operands, eqn.invars))))
        return [
            _Known(_filled(0, a.shape), lambda i=i: results()[i])  # type: ignore[misc]
            for i, a in enumerate(avals)
        ]
    everything = reduce(int.__or__, (_union(x.sets) for x in operands), 0)
    small = all(v.aval.size <= _MOST_ENTRIES for v in (*eqn.invars, *eqn.outvars))
    found = _rule(eqn, operands) if everything and small else None
    return [
        _Known(np.broadcast_to(np.asarray(sets, object), a.shape), None)
        if jnp.issubdtype(a.dtype, jnp.inexact)
        else _Known(_filled(0, a.shape), None)
        for sets, a in zip(found or [everything] * len(avals), avals)
    ]


def _typed(x: _Known, variable: Any) -> Any:
    assert x.value is not None
    dtype = variable.aval.dtype
    return np.asarray(x.value(), dtype) if isinstance(dtype, np.dtype) else x.value()


def _rule(eqn: Any, operands: list[_Known]) -> list[Any] | None:
    name, params, sets = eqn.primitive.name, eqn.params, [x.sets for x in operands]
    if name in REARRANGING:
        return rearranged(name, params, eqn.outvars[-1].aval.shape, *sets)
    if name in _ELEMENTWISE:
        # A factor or an exponent that is a known zero, as in a table of a network's reactions.
        tables = operands if name == "mul" else operands[1:] if name == "pow" else []
        joined = np.asarray(reduce(np.bitwise_or, sets), object)
        masks = (_nonzero(x) for x in tables if x.sets.ndim)
        return [reduce(lambda sets, mask: np.where(mask, sets, 0), masks, joined)]
    if name in _REDUCTIONS:
        return [_union(sets[0], tuple(params["axes"]))]
    if name == "cond":
        branches = [_through(branch, operands[1:]) for branch in params["branches"]]
        return [reduce(np.bitwise_or, (x.sets for x in each)) for each in zip(*branches)]
    if name == "dot_general":
        return _product(eqn, *operands)
    if name in ("pad", "tile", "gather", "dynamic_slice", "dynamic_update_slice"):
        return _moved(eqn, operands)
    return _scattered(eqn, *operands) if name.startswith("scatter") else None


def _nonzero(x: _Known) -> np.ndarray:
    return np.asarray(x.value()) != 0 if x.value else np.ones(x.sets.shape, bool)


def _product(eqn: Any, left: _Known, right: _Known) -> list[Any] | None:
    def as_matrices(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([array.shape[a] for a in axes])) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    (a, a_counts), (b, b_counts) = (
        [as_matrices(array, *axes) for array in (x.sets, _nonzero(x))]
        for x, axes in zip((left, right), zip(*eqn.params["dimension_numbers"]))
    )
    if a.size * b.shape[1] > _MOST_ENTRIES:
        return None
    terms = np.where(a_counts[:, :, None] & b_counts[:, None], a[:, :, None] | b[:, None], 0)
    return [_union(terms, -1).reshape(eqn.outvars[0].aval.shape)]


def _moved(eqn: Any, operands: list[_Known]) -> list[Any] | None:
    """The same operation on the entries' places says where each one goes."""
    data = 2 if eqn.primitive.name in ("pad", "dynamic_update_slice") else 1
    if not all(x.value for x in operands[data:]):
        return None
    table, places = [0], []
    for x in operands[:data]:
        places.append(np.arange(len(table), len(table) + x.sets.size, dtype=np.int32))
        table += list(x.sets.flat)
    if eqn.primitive.name == "gather":
        eqn = eqn.replace(params=eqn.params | {"fill_value": 0})
    indices = map(_typed, operands[data:], eqn.invars[data:])
    (found,) = bind(eqn, *(p.reshape(x.sets.shape) for p, x in zip(places, operands)), *indices)
    return [np.array(table, object)[np.asarray(found)]]


def _scattered(eqn: Any, array: _Known, indices: _Known, updates: _Known) -> list[Any] | None:
    if not indices.value:
        return None
    where, options = _typed(indices, eqn.invars[1]), {"mode": eqn.params["mode"]}

    def added(x: Any) -> Any:
        zeros = np.zeros(array.sets.shape, np.float32)
        return jax.lax.scatter_add(zeros, where, x, eqn.params["dimension_numbers"], **options)

    # Its transpose fetches each update's place. One that is dropped gets 0.
    places = np.arange(1, array.sets.size + 1, dtype=np.float32).reshape(array.sets.shape)
    (goals,) = jax.linear_transpose(added, np.zeros(updates.sets.shape, np.float32))(places)
    sets = np.array([0, *array.sets.flat], object)
    np.bitwise_or.at(sets, np.asarray(goals).astype(int).ravel(), updates.sets.ravel())
    return [sets[1:].reshape(array.sets.shape)]
