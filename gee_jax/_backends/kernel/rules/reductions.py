"""Sums, extremes and matrix products."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gee_jax._backends.kernel.codegen.builder import Value
from gee_jax._backends.kernel.codegen.fusion import Deferred, Fold
from gee_jax._backends.kernel.codegen.numbers import Number, joined, split
from gee_jax._backends.kernel.codegen.tensors import Stored, Tensor, Unrolled, broadcast, transposed
from gee_jax._backends.kernel.emitter import Emitter, Operand, Rule
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.rules.elementwise import scalar_function
from gee_jax._backends.kernel.unsupported import Unsupported

_COMBINERS = {"sum": "add", "prod": "mul"} | {x: x for x in ("max", "min", "and", "or", "xor")}
# A product is written out up to this many times the size at which other operations are.
_PRODUCT_UNROLLING = 4
# A loop sums this many results at once, which hides the latency of each one's chain of additions.
_CHAINS = 8


def _identity(name: str, dtype: np.dtype) -> Any:
    if name == "and" or (name == "min" and dtype.kind == "b"):
        return ~dtype.type(0)
    if name not in ("max", "min") or dtype.kind == "b":
        return int(name == "mul")
    if dtype.kind == "f":
        return -np.inf if name == "max" else np.inf
    return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max


def _fold(emitter: Emitter, op: Op, name: str) -> Fold:
    dtype = op.outputs[0].dtype
    start = emitter.memory.constant(_identity(name, dtype), dtype).entries.item()
    selects = name in ("max", "min", "and", "or") and dtype.kind != "c"
    return Fold(start, scalar_function(emitter, op, name), selects)


def _reduce(emitter: Emitter, op: Op, x: Operand) -> Operand:
    result, axes = op.outputs[0], list(op.params["axes"])
    fold = _fold(emitter, op, _COMBINERS[op.name.removeprefix("reduce_")])
    if isinstance(x, Deferred) or (not result.shape and x.size > op.unrolling):
        if op.name == "reduce_max" and isinstance(x, Deferred) and x.sizes:
            fold = _largest_size(emitter, result.dtype)
        return emitter.fusion.defer(result.dtype, x.shape, [x], lambda number: number, fold)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    return _contracted(emitter, op, [transposed(x, kept + axes)], lambda n: n, fold, op.unrolling)


def _largest_size(emitter: Emitter, dtype: np.dtype) -> Fold:
    """The maximum of absolute values, which has a cheaper instruction than that of any numbers."""
    code = emitter.code
    zero, unsigned = code.constant(0, dtype), code.known_unsigned
    return Fold(zero, lambda a, b: code.maximum(unsigned(a), unsigned(b)), selects=True)


def _dot(emitter: Emitter, op: Op, left: Tensor, right: Tensor) -> Tensor:
    result, (summed, paired) = op.outputs[0], op.params["dimension_numbers"]
    if not left.dtype == right.dtype == result.dtype:
        raise Unsupported(f"a matrix product of {left.dtype} and {right.dtype} in {result.dtype}")
    shape = (*result.shape, *(left.shape[axis] for axis in summed[0]))
    operands, first = [], len(paired[0])
    for x, own_summed, own_paired in zip((left, right), summed, paired):
        free = [axis for axis in range(len(x.shape)) if axis not in (*own_summed, *own_paired)]
        places = [*range(len(own_paired)), *range(first, first + len(free))]
        ordered = transposed(x, [*own_paired, *free, *own_summed])
        operands.append(broadcast(ordered, shape, [*places, *range(len(result.shape), len(shape))]))
        first += len(free)
    # The order and the rounding of a product's terms are nowhere promised.
    emitter.code.contracts = True
    term, fold = scalar_function(emitter, op, "mul"), _fold(emitter, op, "add")
    return _contracted(emitter, op, operands, term, fold, _PRODUCT_UNROLLING * op.unrolling)


def _contracted(
    emitter: Emitter,
    op: Op,
    operands: Sequence[Tensor],
    term: Callable[..., Number],
    fold: Fold,
    unrolling: int,
) -> Tensor:
    """Fold `term` of the operands' entries over the axes that follow those of the result."""
    memory, result = emitter.memory, op.outputs[0]
    if operands[0].size > unrolling:
        return _contracted_in_loops(emitter, op, list(map(memory.stored, operands)), term, fold)
    rows = (memory.entries(x).reshape(result.size, x.size // result.size) for x in operands)
    terms = [list(map(term, *row)) for row in zip(*rows)]
    totals = [reduce(fold.combine, row) if row else fold.start for row in terms]
    return Unrolled.of(totals, result.dtype, result.shape)


def _contracted_in_loops(
    emitter: Emitter, op: Op, operands: list[Stored], term: Callable[..., Number], fold: Fold
) -> Stored:
    memory, code, result = emitter.memory, emitter.code, op.outputs[0]
    varying, rank = any(x.varying for x in operands), len(result.shape)
    whole = memory.allocate(result.dtype, result.shape, varying)
    axis = int(np.argmax(result.shape)) if rank else None
    chains = (
        1 if axis is None else max(n for n in range(1, _CHAINS + 1) if not whole.shape[axis] % n)
    )
    gaps = [0 if axis is None else x.strides[axis] for x in (whole, *operands)]

    def blocked(x: Stored) -> Stored:
        """Every `chains`-th entry along the axis."""
        shape = [n // chains if i == axis else n for i, n in enumerate(x.shape)]
        return x.view(shape, [s * chains if i == axis else s for i, s in enumerate(x.strides)])

    def add_terms(here: list[Stored], carried: list[Value]) -> list[Value]:
        totals = iter(carried)
        values: list[Value] = []
        for chain in range(chains):
            numbers = (memory.load(x, chain * gap) for x, gap in zip(here, gaps[1:]))
            values += split(fold.combine(joined(result.dtype, totals), term(*numbers)))
        return values

    def block(here: list[Stored], _: list[Value]) -> list[Value]:
        starts = [code.spread(x) if varying else x for x in split(fold.start)] * chains
        totals = iter(memory.sweep(here[1].shape, here[1:], add_terms, starts))
        for chain in range(chains):
            memory.store(here[0], chain * gaps[0], joined(result.dtype, totals))
        return []

    memory.sweep(blocked(whole).shape, list(map(blocked, (whole, *operands))), block)
    return whole


RULES = {f"reduce_{name}": Rule(_reduce, joins_loops=True) for name in _COMBINERS}
RULES["dot_general"] = Rule(_dot)
