"""Turns a graph into the instructions of one function."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gee_jax._backends.kernel.analysis import Variation
from gee_jax._backends.kernel.codegen.builder import BOOL, INDEX, Module, Value
from gee_jax._backends.kernel.codegen.fusion import Deferred, Fusion
from gee_jax._backends.kernel.codegen.memory import LISTED_SIZE, Memory
from gee_jax._backends.kernel.codegen.numbers import Number
from gee_jax._backends.kernel.codegen.scalars import Scalars
from gee_jax._backends.kernel.codegen.tensors import (
    Region,
    Stored,
    Tensor,
    Unrolled,
    Workspace,
    broadcast,
)
from gee_jax._backends.kernel.graph import Graph, Node, Op
from gee_jax._backends.kernel.target import Target

Operand = Tensor | Deferred


@dataclasses.dataclass(frozen=True)
class Rule:
    """How one operation is written.

    Attributes:
        write: Takes the emitter, the operation and its operands. Returns one result, or a list.
        joins_loops: Whether it takes deferred operands, and may defer its result.
        overwrites: Whether it may change memory that an open loop has yet to read.
    """

    write: Callable[..., Any]
    joins_loops: bool = False
    overwrites: bool = False


class Compilation:
    """What the functions of one kernel share. See `Workspace` for `threads`."""

    def __init__(
        self, target: Target, width: int, rules: dict[str, Rule], threads: int = 1
    ) -> None:
        self.target, self.rules = target, rules
        strip = 1 if width > 1 or target.gpu else target.vector_bytes // np.float64().itemsize
        self.module = Module(width, strip)
        self.workspace, self.variation = Workspace(threads), Variation()
        self.functions: dict[Hashable, str] = {}
        # Each lane's row in the batch, or -1 while the lane is idle.
        self.rows_offset = self.workspace.reserve(width * INDEX.itemsize)


class Emitter:
    """Writes one function, whose first parameters are the worker and the workspace."""

    def __init__(self, compilation: Compilation) -> None:
        self.compilation = compilation
        self.code = Scalars(compilation.module)
        self.memory = Memory(self.code, compilation.workspace, self.live)
        self.fusion = Fusion(self.memory)
        region = Region(self.memory.base, compilation.rows_offset, self.code.width > 1)
        self.rows = Stored.dense(region, INDEX, ())
        # The lanes that the user's own loops and branches have led here.
        self.mask = self.code.constant(True, BOOL)

    def live(self) -> Value:
        """The lanes that hold a trajectory."""
        if self.code.width == 1:
            return self.code.constant(True, BOOL)
        return self.code.compare("ge", self.memory.scalar(self.rows), 0)

    @contextmanager
    def under(self, mask: Value) -> Any:
        """Within this, only these lanes count."""
        outer, self.mask = self.mask, self.code.both(self.mask, mask)
        yield
        self.mask = outer

    def run(
        self, graph: Graph, inputs: Sequence[Tensor], destinations: Sequence[Stored | None] = ()
    ) -> list[Tensor]:
        """Write a graph's operations. `destinations` are where its outputs will be wanted."""
        last_use = {node: op for op in graph.ops for node in op.inputs}
        last_use |= dict.fromkeys(graph.outputs)  # type: ignore[arg-type]
        wishes, bound = dict(zip(graph.outputs, destinations)), {}

        def bind(nodes: Sequence[Node], results: Sequence[Operand]) -> None:
            for node, result in zip(nodes, results, strict=True):
                if node in last_use:
                    bound[node] = result
                    result.use(1)
                    if isinstance(result, Deferred) and not result.fold:
                        result.destination = wishes.get(node)

        def read(node: Node, unrolling: int = 0) -> Any:
            if node.constant is not None:
                is_long = node.size > max(unrolling, LISTED_SIZE)
                hold = self.memory.table if is_long else self.memory.constant
                return hold(node.constant, node.dtype)
            found = bound[node]
            return found.result or found if isinstance(found, Deferred) else found

        bind(graph.inputs, inputs)
        for op in graph.ops:
            rule = self.compilation.rules[op.name]
            operands = [read(node, op.unrolling) for node in op.inputs]
            if rule.overwrites or not _may_stay_deferred(rule, op, operands):
                self.fusion.flush()
                operands = [read(node, op.unrolling) for node in op.inputs]
            for node in op.inputs:
                if last_use[node] is op and node in bound:
                    bound.pop(node).use(-1)
            bind(op.outputs, self._apply(rule, op, operands))
        self.fusion.flush()
        outputs = list(map(read, graph.outputs))
        for result in bound.values():
            result.use(-1)
        return outputs

    def _apply(self, rule: Rule, op: Op, operands: list[Operand]) -> Sequence[Operand]:
        if op.outputs and not op.bodies and not any(node.size for node in op.outputs):
            return [Unrolled.of([], node.dtype, node.shape) for node in op.outputs]
        self.code.contracts, self.code.drops_zeros = not op.in_model, op.drops_zeros
        results = rule.write(self, op, *operands)
        return results if isinstance(results, list) else [results]

    def map(
        self, op: Op, result: Node, compute: Callable[..., Number], *operands: Operand
    ) -> Operand:
        """`compute` of the operands' entries, now if they are few, or else in a loop to come."""
        memory, shape, dtype = self.memory, result.shape, result.dtype
        tensors = [x for x in operands if not isinstance(x, Deferred)]
        if not shape:
            return Unrolled.of([compute(*map(memory.scalar, tensors))], dtype)
        if len(tensors) == len(operands):
            if all(isinstance(x, Unrolled) and x.distinct.size == 1 for x in tensors):
                number = compute(*(memory.entries(x).flat[0] for x in tensors))
                return broadcast(Unrolled.of([number], dtype), shape)
            if result.size <= op.unrolling:
                columns = (_spread(memory.entries(x), shape) for x in tensors)
                return Unrolled.of(list(map(compute, *columns)), dtype, shape)

        def later(*numbers: Number) -> Number:
            self.code.contracts, self.code.drops_zeros = not op.in_model, op.drops_zeros
            return compute(*numbers)

        return self.fusion.defer(dtype, shape, operands, later)

    def overwritable(self, tensor: Tensor, per_lane: bool, *others: Tensor) -> Stored:
        """The tensor in memory of its own: where it is, if nothing else will read it there."""
        per_lane = (per_lane or tensor.varying) and self.code.width > 1
        if isinstance(tensor, Stored) and (slot := tensor.region.slot):
            shared = any(isinstance(x, Stored) and x.region.slot is slot for x in others)
            fits = tensor.starts_region and tensor.region.per_lane == per_lane
            if fits and not shared and not slot.users:
                self.code.barrier()
                return tensor.rewritten()
        return self.memory.copied(tensor, per_lane)


def _spread(entries: np.ndarray, shape: tuple[int, ...]) -> Any:
    if not entries.ndim:
        return [entries.item()] * int(np.prod(shape))
    return (entries if entries.shape == shape else np.broadcast_to(entries, shape)).flat


def _may_stay_deferred(rule: Rule, op: Op, operands: list[Operand]) -> bool:
    for x in operands:
        if isinstance(x, Deferred):
            if not rule.joins_loops or x.fold:
                return False
            reduces_all = op.name.startswith("reduce_") and not op.outputs[0].shape
            if not reduces_all and (
                op.name.startswith("reduce_") or x.shape != op.outputs[0].shape
            ):
                return False
    return True
