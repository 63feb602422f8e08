"""Reads and writes at computed places.

Every index is clamped, so that none can leave its array, unless it is from the solver's own tables.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from gee_jax._backends.kernel.codegen.builder import BOOL, SHORT_INDEX, Value
from gee_jax._backends.kernel.codegen.memory import LISTED_SIZE
from gee_jax._backends.kernel.codegen.numbers import Number, joined, split
from gee_jax._backends.kernel.codegen.tensors import (
    Stored,
    Tensor,
    Unrolled,
    broadcast,
    index_of,
    sliced,
    transposed,
)
from gee_jax._backends.kernel.emitter import Emitter, Operand, Rule
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.rules.elementwise import scalar_function
from gee_jax._backends.kernel.unsupported import Unsupported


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
    emitter: Emitter, op: Op, starts: Sequence[Value], sizes: Sequence[int], is_inside: bool = False
) -> _Window:
    """A window into the operation's first operand."""
    code, clamped, inside = emitter.code, [], emitter.code.constant(True, BOOL)
    if op.in_tables or is_inside:
        return _Window(list(starts), sizes, inside)
    for start, n, size in zip(starts, op.inputs[0].shape, sizes):
        last = min(n - size, np.iinfo(start.dtype).max)
        clamped.append(code.minimum(code.maximum(start, 0), last) if last else code.like(0, start))
        inside = code.both(inside, code.compare("eq", clamped[-1], start))
    drops = op.params.get("mode", GatherScatterMode.CLIP) != GatherScatterMode.CLIP
    return _Window(clamped, sizes, inside if drops else code.constant(True, BOOL))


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
    return next(_read(emitter, x, [_window(emitter, op, indices, op.params["slice_sizes"])]))


def _dynamic_update(emitter: Emitter, op: Op, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    window = _window(emitter, op, list(map(emitter.memory.scalar, starts)), update.shape)
    return _written(emitter, op, x, [(window, update)])


class _Places(NamedTuple):
    """The windows of a gather or scatter. Each row of `indices` gives the start of one.

    Attributes:
        axes: The axes of the array along which a row gives the start.
        paired: Maps further axes of the array to the axes of `indices` that they run along with.
        sizes: The shape of a window.
        are_entries: Whether the windows are single entries of a vector, known to lie within it.
    """

    indices: Tensor
    axes: Sequence[int]
    paired: dict[int, int]
    sizes: Sequence[int]
    are_entries: bool = False

    def checked(self, op: Op) -> "_Places":
        """The same places, with `are_entries` found from the operation's constant indices."""
        (array, indices, *_), known = op.inputs, op.inputs[1].constant
        is_plain = len(array.shape) == len(self.axes) == 1 and self.sizes[0] == 1 and indices.size
        fits = is_plain and known is not None and 0 <= np.min(known) <= np.max(known) < array.size
        return self._replace(are_entries=bool(fits))

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of the array of windows."""
        return self.indices.shape[:-1]

    def are_few(self, op: Op) -> bool:
        """Whether their entries should be written out one by one."""
        return math.prod((*self.rows, *self.sizes)) <= max(op.unrolling, LISTED_SIZE)

    def window(self, emitter: Emitter, op: Op, row: Any, along: dict[int, Value]) -> _Window:
        """The window for one row of indices, given its starts `along` the paired axes."""
        zero, starts = emitter.code.constant(0, SHORT_INDEX), along | dict(zip(self.axes, row))
        whole = [starts.get(axis, zero) for axis in range(len(self.sizes))]
        return _window(emitter, op, whole, self.sizes, self.are_entries)

    def listed(self, emitter: Emitter, op: Op) -> list[_Window]:
        """All windows."""
        rows, windows = emitter.memory.entries(self.indices), []
        for position in np.ndindex(*self.rows):
            along = {
                axis: emitter.code.constant(position[other], SHORT_INDEX)
                for axis, other in self.paired.items()
            }
            windows.append(self.window(emitter, op, rows[position], along))
        return windows

    def for_each(
        self, emitter: Emitter, op: Op, blocks: Stored, visit: Callable[[_Window, Stored], None]
    ) -> None:
        """A loop over the windows, each with its part of an array that has a block for each."""
        memory = emitter.memory
        counters = [
            broadcast(memory.table(np.arange(self.rows[a]), SHORT_INDEX), self.rows, [a])
            for a in self.paired.values()
        ]

        def turn(here: list[Any], carried: list[Value]) -> list[Value]:
            block, row, *counts = here
            along = dict(zip(self.paired, map(memory.scalar, counts)))
            window = self.window(emitter, op, memory.entries(row), along)
            # The block is the window without some of its axes of length 1.
            strides = iter(s for n, s in zip(block.shape, block.strides) if n != 1)
            visit(
                window, block.view(self.sizes, [0 if n == 1 else next(strides) for n in self.sizes])
            )
            return carried

        memory.sweep(self.rows, [blocks, memory.stored(self.indices), *counters], turn)


def _entry_by_entry(emitter: Emitter, views: list[Stored], visit: Callable[..., None]) -> None:
    def turn(here: list[Any], carried: list[Value]) -> list[Value]:
        visit(*here)
        return carried

    emitter.memory.sweep(views[0].shape, views, turn)


def _gather(emitter: Emitter, op: Op, x: Tensor, indices: Tensor) -> Operand:
    memory, result, numbers = emitter.memory, op.outputs[0], op.params["dimension_numbers"]
    paired = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims))
    places = _Places(indices, numbers.start_index_map, paired, op.params["slice_sizes"]).checked(op)
    within = list(numbers.offset_dims)
    order = [axis for axis in range(len(result.shape)) if axis not in within] + within

    def filled(window: _Window, number: Number) -> Number:
        if op.params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return number
        filler = split(memory.constant(op.params["fill_value"], x.dtype).entries.item())
        parts = zip(split(number), filler)
        return joined(x.dtype, (emitter.code.select(window.inside, *pair) for pair in parts))

    if places.are_few(op):
        # A large scalar f picks tens of thousands of entries, and windows for them take seconds.
        if places.are_entries and x.size <= op.unrolling:
            picked = memory.entries(x)[np.ravel(op.inputs[1].constant)]
            return Unrolled(picked.reshape(result.shape), x.dtype)
        windows = places.listed(emitter, op)
        blocks = zip(windows, _read(emitter, x, windows))
        found = [filled(w, number) for w, block in blocks for number in memory.entries(block).flat]
        listed = Unrolled.of(found, x.dtype, [result.shape[axis] for axis in order])
        return transposed(listed, np.argsort(order).tolist())

    source = memory.stored(x)
    if places.are_entries:
        # The source is listed as an operand too, so that the loop leaves its memory alone.
        gathered = emitter.fusion.defer(
            x.dtype,
            result.shape,
            [memory.reshaped(indices, result.shape), source.view((), ())],
            lambda index, _: memory.load(memory.shifted(source, index, source.strides[0])),
        )
        gathered.gathers = True
        return gathered
    whole = memory.allocate(x.dtype, result.shape, x.varying or indices.varying)

    def fetch(window: _Window, block: Stored) -> None:
        def copy(target: Stored, entry: Stored) -> None:
            memory.store(target, 0, filled(window, memory.load(entry)))

        _entry_by_entry(emitter, [block, _view(emitter, source, window)], copy)

    places.for_each(emitter, op, memory.stored(transposed(whole, order)), fetch)
    return whole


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
    places = _Places(indices, numbers.scatter_dims_to_operand_dims, paired, sizes).checked(op)
    combine = scalar_function(emitter, op, name) if name else None
    if not places.are_few(op) and (combine or math.prod(places.rows) > 1):
        return _scattered_in_loops(emitter, op, x, places, updates, combine or _newer)
    if places.are_entries and x.size <= op.unrolling:
        entries, known = emitter.memory.entries(x).copy(), np.ravel(op.inputs[1].constant)
        for position, number in zip(known, emitter.memory.entries(updates).flat):
            entries[position] = (combine or _newer)(entries[position], number)
        return Unrolled(entries, x.dtype)
    blocks = (
        sliced(updates, [*(slice(i, i + 1) for i in position), *[slice(None)] * len(within)])
        for position in np.ndindex(*places.rows)
    )
    windows = places.listed(emitter, op)
    pairs = [(w, emitter.memory.reshaped(block, sizes)) for w, block in zip(windows, blocks)]
    return _written(emitter, op, x, pairs, combine)


def _scattered_in_loops(
    emitter: Emitter,
    op: Op,
    x: Tensor,
    places: _Places,
    updates: Tensor,
    combine: Callable[..., Number],
) -> Tensor:
    memory, varying = emitter.memory, places.indices.varying or updates.varying
    whole = emitter.overwritable(x, varying, updates, places.indices)

    def update(window: _Window, block: Stored) -> None:
        def merge(target: Stored, entry: Stored) -> None:
            merged = combine(memory.load(target.rewritten()), memory.load(entry))
            wanted = None if window.inside.constant else window.inside
            memory.write(target, Unrolled.of([merged], x.dtype), wanted)

        _entry_by_entry(emitter, [_view(emitter, whole, window), block], merge)

    places.for_each(emitter, op, memory.stored(updates), update)
    return whole.rewritten()


RULES = {
    "dynamic_slice": Rule(_dynamic_slice),
    "dynamic_update_slice": Rule(_dynamic_update, overwrites=True),
    "gather": Rule(_gather),
} | dict.fromkeys(_COMBINERS, Rule(_scatter, overwrites=True))
