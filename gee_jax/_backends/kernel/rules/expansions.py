"""Operations that the kernel takes as programs of simpler ones."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from gee_jax._arrays import Array, Arrays, Shape, look_up
from gee_jax._backends.kernel.rules import linear_algebra
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.core.system import MODEL_CALL
from gee_jax._tracing.products import from_slices, is_stencil
from gee_jax._tracing.program import equations, scan_operands

# A loop of up to this many operations in all is written out, which makes its indices constants.
_SHORT_LOOP = 400
# Sorting compares all pairs, and cumulative sums are written out, up to these lengths.
_LONGEST_SORT, _LONGEST_ACCUMULATION = 64, 512


def expansion(eqn: Any, shapes: Sequence[Shape]) -> core.ClosedJaxpr:
    """A program that computes what the operation does."""
    name = eqn.primitive.name
    if name == "call_hi_primitive":
        # Such as `searchsorted`. JAX has its own recipe for each of these.
        function = partial(eqn.primitive.to_lojax, **eqn.params)
    elif widens_operands(eqn):
        function = partial(_widened_product, eqn)
    elif is_stencil(eqn):
        function = partial(_stencil, eqn)
    elif name in _EXPANSIONS:
        function = partial(_EXPANSIONS[name], eqn)
    else:
        raise Unsupported(f"the operation {name}")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(function)(*shapes)


def widens_operands(eqn: Any) -> bool:
    """Whether this is a matrix product of two kinds of number, as in `W @ fired` or `H @ psi`."""
    if eqn.primitive.name != "dot_general":
        return False
    result = eqn.outvars[0].aval.dtype
    others = [v.aval.dtype for v in eqn.invars if v.aval.dtype != result]
    narrower = {"f": "biu", "c": "biuf"}.get(result.kind, "")
    return bool(others) and all(dtype.kind in narrower for dtype in others)


def has_many_conditions(eqn: Any) -> bool:
    """Whether this is a `while_loop` under `vmap`, with a condition for each of its rows."""
    return eqn.primitive.name == "while" and bool(eqn.params["cond_jaxpr"].out_avals[0].shape)


def _stencil(eqn: Any, *operands: Array) -> Arrays:
    return from_slices(eqn, list(operands))


def _mapped_while(eqn: Any, *operands: Array) -> Arrays:
    """One loop, in which the rows that have ended keep their values."""
    params = eqn.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: Arrays) -> Array:
        return core.jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *carry)[0]

    def turn(carry: Arrays) -> Arrays:
        rows, new = (
            going(carry),
            core.jaxpr_as_fun(params["body_jaxpr"])(*operands[first:second], *carry),
        )
        masks = (lax.broadcast_in_dim(rows, x.shape, range(rows.ndim)) for x in carry)
        return list(map(lax.select, masks, new, carry))

    return lax.while_loop(lambda carry: going(carry).any(), turn, list(operands[second:]))


def _widened_product(eqn: Any, *operands: Array) -> Arrays:
    left, right = (x.astype(eqn.outvars[0].aval.dtype) for x in operands)
    return [lax.dot_general(left, right, eqn.params["dimension_numbers"])]


def _scan(eqn: Any, *operands: Array) -> Arrays:
    body, length, reverse = (eqn.params[key] for key in ("jaxpr", "length", "reverse"))
    fixed, carry, xs = scan_operands(eqn, operands)
    carried = len(carry)
    stacks = [jnp.zeros(v.aval.shape, v.aval.dtype) for v in eqn.outvars[carried:]]

    def turn(count: Any, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        i = jnp.int32(length - 1 - count if reverse else count)
        results = core.jaxpr_as_fun(body)(*fixed, *state[0], *(look_up(x, i) for x in xs))
        update = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return results[:carried], [update(s, y, i) for s, y in zip(state[1], results[carried:])]

    inner, state = list(equations(body.jaxpr)), (list(carry), stacks)
    calls_model = any(each.params.get("name") == MODEL_CALL for each in inner)
    if not length or (length * (len(inner) + 1) <= _SHORT_LOOP and not calls_model):
        for count in range(length):
            state = turn(count, state)
    else:
        _, state = lax.while_loop(
            lambda loop: loop[0] < length,
            lambda loop: (loop[0] + 1, turn(*loop)),
            (jnp.int32(0), state),
        )
    return [*state[0], *state[1]]


def _position_of_extreme(extreme: Callable[..., Array], eqn: Any, x: Array) -> Array:
    """The first one's, where NaN beats every number."""
    (axis,), dtype = eqn.params["axes"], eqn.params["index_dtype"]
    found = (x == extreme(x, axis, keepdims=True)) | (x != x)
    return jnp.where(found, lax.broadcasted_iota(dtype, x.shape, axis), x.shape[axis]).min(axis)


def _cumulative(combine: Callable[..., Array], eqn: Any, x: Array) -> Array:
    axis, step = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    if not 0 < x.shape[axis] <= _LONGEST_ACCUMULATION:
        raise Unsupported(f"{eqn.primitive.name} over {x.shape[axis]:,} entries")
    totals = itertools.accumulate(jnp.unstack(x, axis=axis)[::step], combine)
    return jnp.stack(list(totals)[::step], axis)


def _sort(eqn: Any, *operands: Array) -> Arrays:
    """Each entry goes to its rank: the number of entries that come before it."""
    axis = eqn.params["dimension"]
    rows, length = [jnp.moveaxis(x, axis, -1) for x in operands], operands[0].shape[axis]
    if length > _LONGEST_SORT or any(jnp.iscomplexobj(x) for x in rows[: eqn.params["num_keys"]]):
        raise Unsupported(f"a sort of {length:,} entries of {operands[0].dtype}")
    places = jnp.arange(length, dtype=jnp.int32)
    before = places < places[:, None]
    for key in reversed(rows[: eqn.params["num_keys"]]):
        other, own = key[..., None, :], key[..., None]
        less, more = ((a < b) | ((b != b) & (a == a)) for a, b in ((other, own), (own, other)))
        before = less | (~more & before)
    ranks = before.sum(-1, jnp.int32)
    sources = jnp.where(ranks[..., None, :] == places[:, None], places, 0).sum(-1, jnp.int32)
    return [jnp.moveaxis(jnp.take_along_axis(x, sources, -1, "clip"), -1, axis) for x in rows]


def _tile(eqn: Any, x: Array) -> Array:
    pairs = list(zip(eqn.params["reps"], x.shape))
    spread = lax.broadcast_in_dim(x, sum(pairs, ()), range(1, 2 * x.ndim, 2))
    return spread.reshape(list(map(math.prod, pairs)))


def _polynomial(eqn: Any, x: Array, *coefficients: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return jnp.broadcast_to(total, eqn.outvars[0].aval.shape)


def _linear_solve(eqn: Any, *operands: Array) -> Arrays:
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = (*operands[first : first + lengths.solve], *operands[sum(lengths) :])
    return core.jaxpr_as_fun(eqn.params["jaxprs"].solve)(*own)


def _platform_index(eqn: Any) -> Array:
    choices = eqn.params["platforms"]
    return jnp.int32(next(i for i, names in enumerate(choices) if names is None or "cpu" in names))


def _zeros(eqn: Any) -> Array:
    return jnp.zeros(eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype)


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    "while": _mapped_while,
    "argmax": partial(_position_of_extreme, jnp.max),
    "argmin": partial(_position_of_extreme, jnp.min),
    "cumsum": partial(_cumulative, lax.add),
    "cumprod": partial(_cumulative, lax.mul),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    "sort": _sort,
    "tile": _tile,
    "polynomial": _polynomial,
    "platform_index": _platform_index,
    "empty": _zeros,
    "empty2": _zeros,
    "custom_linear_solve": _linear_solve,
    "lu": linear_algebra.lu,
    "cholesky": linear_algebra.cholesky,
    "triangular_solve": linear_algebra.triangular_solve,
}
