"""Loops, choices and calls.

The solver's own loops go the same way in all lanes. The user's may not: then a loop runs until all
lanes are done, every branch is computed, and each lane selects what is its own.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from gee_jax._backends.kernel.codegen.builder import BOOL, POINTER, Value
from gee_jax._backends.kernel.codegen.fusion import Deferred
from gee_jax._backends.kernel.codegen.memory import REGISTER_SIZE
from gee_jax._backends.kernel.codegen.numbers import Number, joined, parts_of, split
from gee_jax._backends.kernel.codegen.tensors import Region, Stored, Tensor, Unrolled
from gee_jax._backends.kernel.emitter import Emitter, Rule
from gee_jax._backends.kernel.graph import Graph, Node, Op, written_out
from gee_jax._backends.kernel.rules.rows import leave_if_interrupted


@contextmanager
def _protected(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Within this, nothing overwrites these."""
    for tensor in tensors:
        tensor.use(1)
    yield
    for tensor in tensors:
        tensor.use(-1)


class _Junction:
    """Arrays that arrive by several paths: small ones in registers, the rest at fixed `places`."""

    def __init__(
        self,
        emitter: Emitter,
        nodes: Sequence[Node],
        varying: Sequence[bool],
        places: list[Stored | None],
    ) -> None:
        self.emitter, self.nodes, self.places = emitter, nodes, places
        self.registers = [
            (parts_of(node.dtype).dtype, varies and emitter.code.width > 1)
            for node, varies, place in zip(nodes, varying, places)
            if place is None
            for _ in range(node.size * parts_of(node.dtype).number)
        ]

    def values(self, tensors: Sequence[Tensor]) -> list[Value]:
        """What goes into the registers."""
        memory, small = self.emitter.memory, (x for x, p in zip(tensors, self.places) if not p)
        values = [
            value for x in small for number in memory.entries(x).flat for value in split(number)
        ]
        spread = self.emitter.code.spread
        return [spread(v) if varies else v for v, (_, varies) in zip(values, self.registers)]

    def arrive(self, tensors: Sequence[Tensor]) -> list[Value]:
        """Put the large tensors in their places, and return the values of the rest."""
        memory, values = self.emitter.memory, self.values(tensors)
        self.emitter.code.force(values)
        moves = [(p, x) for p, x in zip(self.places, tensors) if p and not _lies_at(x, p)]
        targets = {place.region.slot for place, _ in moves}
        moves = [
            (p, memory.copied(x) if isinstance(x, Stored) and x.region.slot in targets else x)
            for p, x in moves
        ]
        if moves:
            self.emitter.code.barrier()
        for place, tensor in moves:
            memory.write(place, tensor)
        return values

    def tensors(self, values: Sequence[Value]) -> list[Tensor]:
        """The arrays, given the registers."""
        rest = iter(values)
        return [
            place.rewritten()
            if place
            else Unrolled.of([joined(n.dtype, rest) for _ in range(n.size)], n.dtype, n.shape)
            for n, place in zip(self.nodes, self.places)
        ]


def _lies_at(tensor: Tensor, place: Stored) -> bool:
    same_slot = isinstance(tensor, Stored) and tensor.region.slot is place.region.slot
    return isinstance(tensor, Stored) and same_slot and tensor.starts_region


def _selected(
    emitter: Emitter, op: Op, mask: Value, chosen: Sequence[Tensor], otherwise: Sequence[Tensor]
) -> list[Tensor]:
    def pick(node: Node, flag: Value, a: Number, b: Number) -> Number:
        return joined(node.dtype, (emitter.code.select(flag, *p) for p in zip(split(a), split(b))))

    flag = Unrolled.of([mask], BOOL)
    results = [
        emitter.map(op, node, partial(pick, node), flag, a, b) if node.size else a
        for node, a, b in zip(op.outputs, chosen, otherwise)
    ]
    with _protected(results):  # type: ignore[arg-type]
        emitter.fusion.flush()
    return [x.result if isinstance(x, Deferred) else x for x in results]  # type: ignore[misc]


def _loop_places(
    emitter: Emitter, fixed: Sequence[Tensor], initial: Sequence[Tensor], varying: Sequence[bool]
) -> list[Stored | None]:
    """Views are copied first, which may free what they look into to be changed in place."""
    copies = [
        emitter.memory.copied(x, varies)
        if x.size > REGISTER_SIZE and isinstance(x, Stored) and not x.starts_region
        else x
        for x, varies in zip(initial, varying)
    ]
    large = {i: x for i, x in enumerate(copies) if x.size > REGISTER_SIZE}
    for i in large:
        others = (x for j, x in large.items() if j != i)
        large[i] = emitter.overwritable(large[i], varying[i], *fixed, *others)
    return [large.get(i) for i in range(len(initial))]  # type: ignore[misc]


def _while(emitter: Emitter, op: Op, *operands: Tensor) -> list[Tensor]:
    code, (condition, body), count = emitter.code, op.bodies, len(operands) - len(op.outputs)
    fixed, initial = operands[:count], operands[count:]
    varying = emitter.compilation.variation.of_op(op, [x.varying for x in operands])
    junction = _Junction(
        emitter, op.outputs, varying, _loop_places(emitter, fixed, initial, varying)
    )
    holds: list[Value] = []

    def goes_on(values: list[Value]) -> Value:
        carried = junction.tensors(values)
        with _protected(carried):
            holds.append(emitter.memory.scalar(emitter.run(condition, [*fixed, *carried])[0]))
        if not op.in_model:
            return code.any(holds[0])
        return code.any(code.both(holds[0], code.both(emitter.mask, emitter.live())))

    def turn(values: list[Value]) -> list[Value]:
        if not op.in_tables or any(each.bodies for each in body.ops):
            leave_if_interrupted(emitter)
        carried = junction.tensors(values)
        if not holds[0].varying:
            return junction.arrive(emitter.run(body, [*fixed, *carried], junction.places))
        with _protected(carried), emitter.under(holds[0]):
            results = emitter.run(body, [*fixed, *carried])
        return junction.arrive(_selected(emitter, op, holds[0], results, carried))

    with _protected(fixed):
        return junction.tensors(code.loop(junction.values(initial), goes_on, turn))


def _cond(emitter: Emitter, op: Op, index: Tensor, *operands: Tensor) -> list[Tensor]:
    """An index that is out of range takes the last branch, as in XLA."""
    code, which = emitter.code, emitter.memory.scalar(index)
    takes = [code.compare("eq", which, i) for i in range(len(op.bodies) - 1)]
    if which.constant is not None:
        chosen = next((body for body, t in zip(op.bodies, takes) if t.constant), op.bodies[-1])
        return emitter.run(chosen, operands)
    with _protected(operands):
        if which.varying:
            return _all_branches(emitter, op, takes, operands)
        varying = emitter.compilation.variation.of_op(op, [False, *(x.varying for x in operands)])
        places = [
            emitter.memory.allocate(n.dtype, n.shape, varies) if n.size > REGISTER_SIZE else None
            for n, varies in zip(op.outputs, varying)
        ]
        junction = _Junction(emitter, op.outputs, varying, places)

        def branch(body: Graph) -> list[Value]:
            return junction.arrive(emitter.run(body, operands, places))

        branches = [partial(branch, body) for body in op.bodies]
        return junction.tensors(code.either(takes, branches, junction.registers))


def _all_branches(
    emitter: Emitter, op: Op, takes: list[Value], operands: Sequence[Tensor]
) -> list[Tensor]:
    code, others = emitter.code, emitter.code.constant(True, BOOL)
    for taken in takes:
        others = code.both(others, code.invert(taken))
    with emitter.under(others):
        results = emitter.run(op.bodies[-1], operands)
    for taken, body in zip(takes, op.bodies):
        with emitter.under(taken), _protected(results):
            results = _selected(emitter, op, taken, emitter.run(body, operands), results)
    return results


def _call(emitter: Emitter, op: Op, *operands: Tensor) -> list[Tensor]:
    """Operands and results pass through memory."""
    memory, compilation = emitter.memory, emitter.compilation
    stored = [memory.stored(x) for x in operands]
    arguments = [x if x.shift is None else memory.copied(x) for x in stored]
    varying = compilation.variation.of_op(op, [x.varying for x in arguments])
    results = [memory.allocate(n.dtype, n.shape, v) for n, v in zip(op.outputs, varying)]
    key = (op.bodies[0], *((x.strides, x.varying, x.region.threads) for x in arguments))
    if key not in compilation.functions:
        compilation.functions[key] = _define(Emitter(compilation), op, arguments, results)
    pointers = [memory.pointer_to(x) for x in (*arguments, *results)]
    listed = "".join(f", {{{i}.typed}}" for i in range(len(pointers)))
    name = compilation.functions[key]
    emitter.code.effect(f"call void @{name}(ptr %worker, ptr %workspace{listed})", *pointers)
    return list(results)


def _define(callee: Emitter, op: Op, arguments: list[Stored], results: list[Stored]) -> str:
    name = f"model{len(callee.compilation.functions)}"
    pointers = [
        callee.code.parameter(f"p{i}", POINTER) for i in range(len(arguments) + len(results))
    ]
    views = [
        Stored(
            Region(pointer, 0, x.region.per_lane, threads=x.region.threads),
            x.dtype,
            x.shape,
            x.strides,
        )
        for pointer, x in zip(pointers, (*arguments, *results))
    ]
    (graph,) = op.bodies
    ops = written_out(graph.ops, op.params["name"], inlined=False)
    outputs = callee.run(Graph(graph.inputs, ops, graph.outputs), views[: len(arguments)])
    for view, output in zip(views[len(arguments) :], outputs):
        callee.memory.write(view, output)
    listed = "".join(f", ptr {pointer.name}" for pointer in pointers)
    attributes = callee.compilation.target.attributes
    callee.code.finish(f"internal void @{name}(ptr %worker, ptr %workspace{listed}) {attributes}")
    return name


RULES = {
    "while": Rule(_while, overwrites=True),
    "cond": Rule(_cond, overwrites=True),
    "call": Rule(_call),
}
