"""Reads and writes at computed places. Every index is clamped, so none can leave its array."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from gee_jax._backends.kernel.codegen.builder import BOOL, Value
from gee_jax._backends.kernel.codegen.numbers import Number, joined, split
from gee_jax._backends.kernel.codegen.tensors import (
    Stored,
    Tensor,
    Unrolled,
    index_of,
    sliced,
    transposed,
)
from gee_jax._backends.kernel.emitter import Emitter, Rule
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.rules.elementwise import scalar_function
from gee_jax._backends.kernel.unsupported import Unsupported

# Gathers and scatters are written out index by index, up to this many entries in all.
_MOST_ENTRIES = 4096


class _Window(NamedTuple):
    """A block of an array. `starts` are clamped, and `inside` says that none had to be."""

    starts: list[Value]
    sizes: Sequence[int]
    inside: Value

    @property
    def cuts(self) -> list[slice] | None:
        """Its slices, if they are known at compile time."""
        if any(start.constant is None for start in self.starts):
            return None
        return [
            slice(int(s.constant), int(s.constant) + n) for s, n in zip(self.starts, self.sizes)
        ]


def _window(
    emitter: Emitter, shape: Sequence[int], starts: Sequence[Value], sizes: Sequence[int]
) -> _Window:
    code, clamped, inside = emitter.code, [], emitter.code.constant(True, BOOL)
    for start, n, size in zip(starts, shape, sizes):
        last = min(n - size, np.iinfo(start.dtype).max)
        clamped.append(code.minimum(code.maximum(start, 0), last) if last else code.like(0, start))
        inside = code.both(inside, code.compare("eq", clamped[-1], start))
    return _Window(clamped, sizes, inside)


def _view(emitter: Emitter, tensor: Stored, window: _Window) -> Stored:
    view = tensor.view(window.sizes, tensor.strides)
    for start, stride in zip(window.starts, tensor.strides):
        view = emitter.memory.shifted(view, start, stride)
    return view


def _read(emitter: Emitter, tensor: Tensor, windows: Sequence[_Window]) -> Iterator[Tensor]:
    for window in windows:
        if (cuts := window.cuts) is not None:
            yield sliced(tensor, cuts)
        else:
            tensor = emitter.memory.stored(tensor)
            yield _view(emitter, tensor, window)


def _written(
    emitter: Emitter,
    op: Op,
    tensor: Tensor,
    updates: Sequence[tuple[_Window, Tensor]],
    combine: Callable[..., Number] | None = None,
) -> Tensor:
    """The tensor with each update in its window, but for those that are not `inside`."""
    memory = emitter.memory
    known = all(w.cuts is not None and w.inside.constant is not None for w, _ in updates)
    if known and tensor.size <= op.unrolling:
        entries, merge = memory.entries(tensor).copy(), np.frompyfunc(combine or _newer, 2, 1)
        for window, update in updates:
            if window.inside.constant:
                place = index_of(window.cuts or ())
                entries[place] = merge(entries[place], memory.entries(update))
        return Unrolled(entries, tensor.dtype)
    varying = any(x.varying for w, update in updates for x in (*w.starts, w.inside, update))
    target = emitter.overwritable(tensor, varying, *(update for _, update in updates))
    for window, update in updates:
        view = _view(emitter, target.rewritten(), window)
        if combine:
            old, new = memory.entries(view), memory.entries(update)
            update = Unrolled.of(list(map(combine, old.flat, new.flat)), view.dtype, view.shape)
        memory.write(view, update, None if window.inside.constant else window.inside)
    return target.rewritten()


def _newer(old: Number, new: Number) -> Number:
    return new


def _dynamic_slice(emitter: Emitter, op: Op, x: Tensor, *starts: Tensor) -> Tensor:
    indices = list(map(emitter.memory.scalar, starts))
    return next(_read(emitter, x, [_window(emitter, x.shape, indices, op.params["slice_sizes"])]))


def _dynamic_update(emitter: Emitter, op: Op, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    window = _window(emitter, x.shape, list(map(emitter.memory.scalar, starts)), update.shape)
    return _written(
        emitter, op, x, [(window._replace(inside=emitter.code.constant(True, BOOL)), update)]
    )


def _windows(
    emitter: Emitter,
    op: Op,
    indices: Tensor,
    axes: Sequence[int],
    paired: dict[int, int],
    sizes: Sequence[int],
) -> list[_Window]:
    """A window for each row of indices, which give its start along `axes`.

    `paired` maps further axes of the array to the axes of `indices` that they run along with.
    """
    count, shape = int(np.prod(indices.shape[:-1])), op.inputs[0].shape
    if count > 1 and count * int(np.prod(sizes)) > _MOST_ENTRIES:
        raise Unsupported(f"{op.name} at {count:,} places")
    rows, windows = emitter.memory.entries(indices), []
    for position in np.ndindex(*indices.shape[:-1]):
        starts = [
            emitter.code.constant(
                position[paired[axis]] if axis in paired else 0, np.dtype(np.int32)
            )
            for axis in range(len(shape))
        ]
        for axis, index in zip(axes, rows[position]):
            starts[axis] = index
        windows.append(_window(emitter, shape, starts, sizes))
    if op.params["mode"] == GatherScatterMode.CLIP:
        return [w._replace(inside=emitter.code.constant(True, BOOL)) for w in windows]
    return windows


def _gather(emitter: Emitter, op: Op, x: Tensor, indices: Tensor) -> Tensor:
    memory, result, numbers = emitter.memory, op.outputs[0], op.params["dimension_numbers"]
    paired = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims))
    windows = _windows(
        emitter, op, indices, numbers.start_index_map, paired, op.params["slice_sizes"]
    )
    found: list[Any] = []
    for window, block in zip(windows, _read(emitter, x, windows)):
        entries = list(memory.entries(block).flat)
        if op.params["mode"] == GatherScatterMode.FILL_OR_DROP:
            filler = split(memory.constant(op.params["fill_value"], x.dtype).entries.item())
            entries = [
                joined(
                    x.dtype, (emitter.code.select(window.inside, *p) for p in zip(split(n), filler))
                )
                for n in entries
            ]
        found += entries
    within = list(numbers.offset_dims)
    order = [axis for axis in range(len(result.shape)) if axis not in within] + within
    gathered = Unrolled.of(found, x.dtype, [result.shape[axis] for axis in order])
    return transposed(gathered, np.argsort(order).tolist())


_COMBINERS = {"scatter": None} | {
    f"scatter{mark}{name}": name for name in ("add", "sub", "mul", "min", "max") for mark in "-_"
}


def _scatter(emitter: Emitter, op: Op, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    numbers, name = op.params["dimension_numbers"], _COMBINERS[op.name]
    if name is None and op.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter with a function of its own, as from .at[].apply")
    within = list(numbers.update_window_dims)
    across = [axis for axis in range(len(updates.shape)) if axis not in within]
    updates = transposed(updates, across + within)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    lengths = iter([op.inputs[2].shape[axis] for axis in within])
    sizes = [1 if axis in single else next(lengths) for axis in range(len(x.shape))]
    paired = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims))
    windows = _windows(emitter, op, indices, numbers.scatter_dims_to_operand_dims, paired, sizes)
    blocks = (
        sliced(updates, [*(slice(i, i + 1) for i in position), *[slice(None)] * len(within)])
        for position in np.ndindex(*indices.shape[:-1])
    )
    pairs = [(w, emitter.memory.reshaped(block, sizes)) for w, block in zip(windows, blocks)]
    return _written(emitter, op, x, pairs, scalar_function(emitter, op, name) if name else None)


RULES = {
    "dynamic_slice": Rule(_dynamic_slice),
    "dynamic_update_slice": Rule(_dynamic_update, overwrites=True),
    "gather": Rule(_gather),
} | dict.fromkeys(_COMBINERS, Rule(_scatter, overwrites=True))
