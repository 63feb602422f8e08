"""The lanes' dealings with the world: taking trajectories, handing in results, and stopping.

The batch's own rows are touched here alone, one lane at a time, and never by an idle lane.
"""

import numpy as np

from gee_jax._backends.kernel.codegen.builder import INDEX, POINTER, SHORT_INDEX, Value
from gee_jax._backends.kernel.codegen.tensors import Region, Stored, Tensor, Unrolled
from gee_jax._backends.kernel.emitter import Emitter, Rule
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.target import PREFIX


def leave_if_interrupted(emitter: Emitter) -> None:
    """Return if Ctrl-C has stopped the solve. See `Worker` in runtime.ll."""
    code = emitter.code
    if emitter.compilation.target.gpu:
        return
    stopped = code.effect(
        "{n}.0 = load ptr, ptr %worker\n"
        "{n}.1 = load atomic i32, ptr {n}.0 monotonic, align 4\n"
        "{n}.2 = getelementptr i8, ptr %worker, i64 8\n"
        "{n}.3 = load i32, ptr {n}.2\n"
        "{n} = icmp ne i32 {n}.1, {n}.3"
    )
    code.leave_if(stopped)


def _buffer(emitter: Emitter, number: int, dtype: np.dtype, shape: tuple[int, ...]) -> Stored:
    """The first row of one of the call's arrays."""
    text = f"{{n}}.0 = getelementptr ptr, ptr %buffers, i64 {number}\n{{n}} = load ptr, ptr {{n}}.0"
    pointer = emitter.code.make(POINTER, False, text, ())
    return Stored.dense(Region(pointer, 0, per_lane=False, version=None), dtype, shape)


def _row(emitter: Emitter, buffer: Stored, row: Value) -> Stored:
    """A row of one of the call's arrays, in the form that `Memory.in_lane` gives."""
    return emitter.memory.in_lane(emitter.memory.shifted(buffer, row, buffer.size), row)


def _reserved(emitter: Emitter, dtype: np.dtype, shape: tuple[int, ...]) -> Stored:
    """Memory for each lane that nothing else ever gets."""
    memory = emitter.memory
    offset = memory.workspace.reserve(memory.bytes_of(dtype, shape, per_lane=True))
    return Stored.dense(Region(memory.base, offset, emitter.code.width > 1), dtype, shape)


def clear_rows(emitter: Emitter) -> None:
    """All lanes start idle."""
    emitter.memory.store(emitter.rows, 0, emitter.code.constant(-1, INDEX))


def _claim(emitter: Emitter, op: Op, wanted: Tensor) -> list[Tensor]:
    """Give these lanes their next rows, and return from the kernel once all lanes are idle."""
    code, memory, nodes = emitter.code, emitter.memory, op.outputs[1:]
    buffers = [_buffer(emitter, i, node.dtype, node.shape) for i, node in enumerate(nodes)]
    copies = {
        x: _reserved(emitter, x.dtype, x.shape)
        for x, own in zip(buffers, op.params["own_rows"])
        if own
    }
    code.declare(f'i64 @"{PREFIX}next_row"(ptr)')

    def fetch(lane: Value, turn: Value) -> list[Value]:
        row = turn
        if op.params["ordered"]:
            order = _buffer(emitter, len(nodes), SHORT_INDEX, ())
            row = code.convert(memory.scalar(memory.shifted(order, turn)), INDEX)
        for buffer, copy in copies.items():
            memory.write(memory.in_lane(copy, lane), _row(emitter, buffer, row))
        return [row]

    def refill(lane: Value) -> None:
        turn = code.effect(f'{{n}} = call i64 @"{PREFIX}next_row"(ptr %worker)', dtype=INDEX)
        branches = [lambda: fetch(lane, turn), lambda: [turn]]
        (row,) = code.either([code.compare("ge", turn, 0)], branches, [(INDEX, False)])
        memory.store(memory.in_lane(emitter.rows, lane), 0, row)

    code.for_each_lane(memory.scalar(wanted), refill)
    emitter.rows = emitter.rows.rewritten()
    live = code.compare("ge", memory.scalar(emitter.rows), 0)
    code.leave_if(code.invert(code.any(live)))
    return [Unrolled.of([live], live.dtype), *(copies.get(x, x) for x in buffers)]


def _deliver(emitter: Emitter, op: Op, done: Tensor, *results: Tensor) -> list[Tensor]:
    """Copy these lanes' results to their rows."""
    memory = emitter.memory
    sources = list(map(memory.stored, results))

    def hand_in(lane: Value) -> None:
        row = memory.scalar(memory.in_lane(emitter.rows, lane))
        for number, x in enumerate(sources, op.params["first"]):
            if x.size:
                buffer = _buffer(emitter, number, x.dtype, x.shape)
                memory.write(_row(emitter, buffer, row), memory.in_lane(x, lane))

    emitter.code.for_each_lane(memory.scalar(done), hand_in)
    return []


def _across_lanes(emitter: Emitter, op: Op, x: Tensor) -> Tensor:
    combined = getattr(emitter.code, op.params["how"])(emitter.memory.scalar(x))
    return Unrolled.of([combined], combined.dtype)


RULES = {
    "gee_claim": Rule(_claim, overwrites=True),
    "gee_deliver": Rule(_deliver),
    "gee_across_lanes": Rule(_across_lanes),
}
