"""Operations that move entries to places known at compile time."""

import itertools
from collections.abc import Sequence

import numpy as np

from gee_jax._backends.kernel.codegen.builder import INDEX, Value
from gee_jax._backends.kernel.codegen.tensors import (
    Stored,
    Tensor,
    Unrolled,
    broadcast,
    index_of,
    sliced,
    transposed,
)
from gee_jax._backends.kernel.emitter import Emitter, Rule
from gee_jax._backends.kernel.graph import Op


def _along(tensor: Tensor, axis: int, cut: slice) -> Tensor:
    return sliced(tensor, [cut if i == axis else slice(None) for i in range(len(tensor.shape))])


def _reshape(emitter: Emitter, op: Op, x: Tensor) -> Tensor:
    order = op.params["dimensions"] if op.name == "reshape" else None
    return emitter.memory.reshaped(transposed(x, order) if order else x, op.outputs[0].shape)


def _slice(emitter: Emitter, op: Op, x: Tensor) -> Tensor:
    params = op.params
    steps = params["strides"] or itertools.repeat(1)
    return sliced(x, list(map(slice, params["start_indices"], params["limit_indices"], steps)))


def _reverse(emitter: Emitter, op: Op, x: Tensor) -> Tensor:
    axes = op.params["dimensions"]
    return sliced(x, [slice(None, None, -1 if i in axes else 1) for i in range(len(x.shape))])


def _split(emitter: Emitter, op: Op, x: Tensor) -> list[Tensor]:
    """Also `unstack`, whose parts lack the axis."""
    sizes = op.params.get("sizes") or [1] * len(op.outputs)
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    parts = [_along(x, op.params["axis"], slice(*pair)) for pair in ends]
    return [emitter.memory.reshaped(part, node.shape) for part, node in zip(parts, op.outputs)]


def _assembled(emitter: Emitter, op: Op, parts: Sequence[tuple[list[slice], Tensor]]) -> Tensor:
    """The result of writing each part, in turn, to its place."""
    memory, result = emitter.memory, op.outputs[0]
    if result.size <= op.unrolling:
        entries = np.empty(result.shape, object)
        for place, part in parts:
            entries[index_of(place)] = memory.entries(part)
        return Unrolled(entries, result.dtype)
    whole = memory.allocate(result.dtype, result.shape, any(part.varying for _, part in parts))
    for place, part in parts:
        view = sliced(whole, place)
        assert isinstance(view, Stored)
        memory.write(view, part)
    return whole


def _concatenate(emitter: Emitter, op: Op, *parts: Tensor) -> Tensor:
    """Also `stack`, whose parts lack the axis."""
    shape, axis = op.outputs[0].shape, op.params["axis" if op.name == "stack" else "dimension"]
    if op.name == "stack":
        one = (*shape[:axis], 1, *shape[axis + 1 :])
        parts = tuple(emitter.memory.reshaped(part, one) for part in parts)
    ends = itertools.pairwise(itertools.accumulate((x.shape[axis] for x in parts), initial=0))
    places = [
        [slice(*pair) if i == axis else slice(None) for i in range(len(shape))] for pair in ends
    ]
    return _assembled(emitter, op, list(zip(places, parts)))


def _pad(emitter: Emitter, op: Op, x: Tensor, filler: Tensor) -> Tensor:
    shape, kept, places = op.outputs[0].shape, [], []
    for n, length, (low, _, gap) in zip(x.shape, shape, op.params["padding_config"]):
        # Negative padding cuts entries off.
        inside = [i for i in range(n) if 0 <= low + i * (gap + 1) < length]
        first, start = (inside[0], low + inside[0] * (gap + 1)) if inside else (0, 0)
        kept.append(slice(first, first + len(inside)))
        places.append(slice(start, start + len(inside) * (gap + 1), gap + 1))
    background = ([slice(None)] * len(shape), broadcast(filler, shape))
    return _assembled(emitter, op, [background, (places, sliced(x, kept))])


def _iota(emitter: Emitter, op: Op) -> Tensor:
    memory, result, axis = emitter.memory, op.outputs[0], op.params["dimension"]
    length = result.shape[axis]
    if length <= op.unrolling or result.dtype.kind == "c":
        return broadcast(memory.constant(np.arange(length), result.dtype), result.shape, [axis])
    row = memory.allocate(result.dtype, [length], per_lane=False)

    def count(index: Value, _: list[Value]) -> list[Value]:
        assert index.dtype == INDEX
        memory.store(memory.shifted(row, index), 0, emitter.code.convert(index, result.dtype))
        return []

    emitter.code.repeat(length, count)
    return broadcast(row, result.shape, [axis])


RULES = {
    "broadcast_in_dim": Rule(
        lambda _, op, x: broadcast(x, op.outputs[0].shape, op.params["broadcast_dimensions"])
    ),
    "transpose": Rule(lambda _, op, x: transposed(x, op.params["permutation"])),
    "reshape": Rule(_reshape),
    "squeeze": Rule(_reshape),
    "slice": Rule(_slice),
    "rev": Rule(_reverse),
    "split": Rule(_split),
    "unstack": Rule(_split),
    "concatenate": Rule(_concatenate),
    "stack": Rule(_concatenate),
    "pad": Rule(_pad),
    "iota": Rule(_iota),
}
