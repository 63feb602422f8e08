"""What is known of a graph before code is written: what is needed, and what varies by lane."""

import dataclasses
from collections.abc import Sequence
from itertools import compress

from gee_jax._backends.kernel.graph import Graph, Node, Op

# Operations that act on the world, and are kept though nothing reads their results.
_EFFECTS = frozenset(["gee_claim", "gee_deliver"])
_ACROSS_LANES = "gee_across_lanes"


def _has_effects(op: Op) -> bool:
    return op.name in _EFFECTS or any(_has_effects(o) for body in op.bodies for o in body.ops)


def pruned(graph: Graph, wanted: Sequence[bool] | None = None) -> tuple[Graph, list[bool]]:
    """The graph with only the wanted outputs and what they need, and which inputs it reads."""
    outputs = graph.outputs if wanted is None else list(compress(graph.outputs, wanted))
    needed, ops = set(outputs), []
    for op in reversed(graph.ops):
        if needed.isdisjoint(op.outputs) and not _has_effects(op):
            continue
        if op.bodies:
            prune = {"while": _pruned_loop, "cond": _pruned_choice, "call": _pruned_call}[op.name]
            op = prune(op, [node in needed for node in op.outputs])
        needed.update(op.inputs)
        ops.append(op)
    return Graph(graph.inputs, ops[::-1], outputs), [node in needed for node in graph.inputs]


def _narrowed(op: Op, bodies: list[Graph], reads: list[bool], wanted: list[bool]) -> Op:
    """A choice's first input is its index, which its bodies do not take."""
    for body in bodies:
        body.inputs = list(compress(body.inputs, reads))
    index = op.inputs[: len(op.inputs) - len(reads)]
    inputs = [*index, *compress(op.inputs[len(index) :], reads)]
    outputs = list(compress(op.outputs, wanted))
    return dataclasses.replace(op, inputs=inputs, outputs=outputs, bodies=bodies)


def _pruned_call(op: Op, wanted: list[bool]) -> Op:
    """Calls that want the same results of a function go on sharing it."""
    (function,), key = op.bodies, tuple(wanted)
    if key not in function.pruned:
        body, reads = function.pruned[key] = pruned(function, wanted)
        body.inputs = list(compress(body.inputs, reads))
        body.pruned[(True,) * len(body.outputs)] = body, [True] * len(body.inputs)
    body, reads = function.pruned[key]
    inputs, outputs = list(compress(op.inputs, reads)), list(compress(op.outputs, wanted))
    return dataclasses.replace(op, inputs=inputs, outputs=outputs, bodies=[body])


def _pruned_choice(op: Op, wanted: list[bool]) -> Op:
    bodies, reads = zip(*(pruned(body, wanted) for body in op.bodies))
    return _narrowed(op, list(bodies), list(map(any, zip(*reads))), wanted)


def _pruned_loop(op: Op, wanted: list[bool]) -> Op:
    """A carried value is needed if it is wanted at the end, or read on the way to one that is."""
    condition, tested = pruned(op.bodies[0])
    fixed = len(op.inputs) - len(op.outputs)
    wanted = list(map(max, wanted, tested[fixed:]))
    while True:
        body, read = pruned(op.bodies[1], wanted)
        more = list(map(max, wanted, read[fixed:]))
        if more == wanted:
            reads = [*map(max, tested[:fixed], read[:fixed]), *wanted]
            return _narrowed(op, [condition, body], reads, wanted)
        wanted = more


class Variation:
    """Finds which results may differ between lanes, given which inputs do."""

    def __init__(self) -> None:
        self._known: dict[tuple[Graph, tuple[bool, ...]], list[bool]] = {}

    def of_graph(self, graph: Graph, inputs: Sequence[bool]) -> list[bool]:
        """Whether each output varies."""
        key = (graph, tuple(inputs))
        if key not in self._known:
            varying: set[Node] = set(compress(graph.inputs, inputs))
            for op in graph.ops:
                if op.bodies or op.name == "gee_claim":
                    found = self.of_op(op, [node in varying for node in op.inputs])
                    varying.update(compress(op.outputs, found))
                elif op.name != _ACROSS_LANES and not varying.isdisjoint(op.inputs):
                    varying.update(op.outputs)
            self._known[key] = [node in varying for node in graph.outputs]
        return self._known[key]

    def of_op(self, op: Op, inputs: list[bool]) -> list[bool]:
        """Whether each result of a loop, a choice, a call or a claim varies."""
        if op.name == "gee_claim":
            return [True, *op.params["own_rows"]]
        if op.name == "call":
            return self.of_graph(op.bodies[0], inputs)
        if op.name == "cond":
            branches = (self.of_graph(body, inputs[1:]) for body in op.bodies)
            return [inputs[0] or any(flags) for flags in zip(*branches)]
        fixed = len(inputs) - len(op.outputs)
        while True:
            (diverges,), results = (self.of_graph(body, inputs) for body in op.bodies)
            carried = [diverges or a or b for a, b in zip(inputs[fixed:], results)]
            if carried == inputs[fixed:]:
                return carried
            inputs = inputs[:fixed] + carried
