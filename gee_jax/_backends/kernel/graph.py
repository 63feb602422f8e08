"""A traced program as flat lists of operations, without calls and without dead code."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gee_jax._backends.kernel.codegen.memory import REGISTER_SIZE
from gee_jax._backends.kernel.rules.expansions import expansion
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.system import MODEL_CALL

# Operations that only pass their operands on, as far as the numbers go.
_IDENTITIES = frozenset(
    """copy device_put mesh_cast name optimization_barrier pvary reshard sharding_constraint stage
    stop_gradient""".split()  # noqa: SIM905
)
_UNLESS_IDLE = frozenset(["broadcast_in_dim", "convert_element_type", "reshape"])
# Operations that only call a program, by the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "eval_jaxpr": "call_jaxpr"} | dict.fromkeys(
    ["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"
)
# These move entries about, which takes no instructions.
_FREE = frozenset(
    """broadcast_in_dim concatenate iota pad reshape rev slice split squeeze stack transpose
    unstack""".split()  # noqa: SIM905
)
# A user's function of more instructions than this is called, and not written out at each stage.
_INLINE_COST = 48
# Within such a function, arrays up to this size are written out, so that its indexing vanishes.
_MODEL_UNROLLING = 128
# But not if that makes more instructions than LLVM compiles in about a tenth of a second.
_MODEL_UNROLLED_COST = 3000


class Node:
    """A variable, or with `constant` a known array."""

    __slots__ = ("constant", "dtype", "shape", "size")

    def __init__(self, aval: Any, constant: Any = None) -> None:
        if not isinstance(getattr(aval, "dtype", None), np.dtype):
            raise Unsupported(f"values of the type {aval}")
        self.shape: tuple[int, ...] = aval.shape
        self.dtype: np.dtype = aval.dtype
        self.size = math.prod(aval.shape)
        self.constant = constant


@dataclasses.dataclass(eq=False, slots=True)
class Op:
    """One operation.

    Attributes:
        bodies: A loop's condition and body, the branches of a choice, or a called function.
        in_model: Whether the user wrote it. Then it is rounded exactly as it stands.
        unrolling: The largest array on which it is written out entry by entry.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node]
    bodies: Sequence["Graph"] = ()
    in_model: bool = False
    unrolling: int = REGISTER_SIZE


@dataclasses.dataclass(eq=False)
class Graph:
    """A program. The bodies of a loop both take all of the loop's inputs."""

    inputs: list[Node]
    ops: list[Op]
    outputs: list[Node]


def cost(ops: Sequence[Op]) -> int:
    """About how many instructions these execute, with each loop counted once."""
    total = 0
    for op in ops:
        if op.bodies:
            total += sum(cost(body.ops) for body in op.bodies)
        elif op.name == "dot_general":
            (axes, _), _ = op.params["dimension_numbers"]
            total += op.outputs[0].size * math.prod(op.inputs[0].shape[axis] for axis in axes)
        elif op.name.startswith("reduce_"):
            total += op.inputs[0].size
        elif op.name not in _FREE:
            total += sum(node.size for node in op.outputs)
    return total


def flatten(jaxpr: Any, known: Callable[[str], bool]) -> Graph:
    """The graph of a program, in operations that are `known` by name."""
    return _Flattener(known).graph(jaxpr, in_model=False)


class _Flattener:
    def __init__(self, known: Callable[[str], bool]) -> None:
        self.known = known
        self.models: dict[Any, Graph | None] = {}

    def graph(self, jaxpr: Any, in_model: bool) -> Graph:
        inputs = [Node(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
        ops: list[Op] = []
        outputs = self.inline(jaxpr, inputs, ops, in_model)
        return Graph(inputs, ops, outputs)

    def inline(self, closed: Any, inputs: list[Node], ops: list[Op], in_model: bool) -> list[Node]:
        """Add a program's operations to `ops`, and return its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            nodes[variable] = Node(variable.aval)
            nodes[variable].constant = np.asarray(constant)

        def read(atom: Any) -> Node:
            return Node(atom.aval, atom.val) if isinstance(atom, core.Literal) else nodes[atom]

        for eqn in jaxpr.eqns:
            results = self.equation(eqn, list(map(read, eqn.invars)), ops, in_model)
            nodes.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, eqn: Any, inputs: list[Node], ops: list[Op], in_model: bool) -> list[Node]:
        name, params, bodies = eqn.primitive.name, eqn.params, []
        if name in _IDENTITIES or (name in _UNLESS_IDLE and _changes_nothing(eqn)):
            return inputs
        if name == "jit" and params["name"] == MODEL_CALL and not in_model:
            if not (model := self.model(params["jaxpr"])):
                return self.inline(params["jaxpr"], inputs, ops, in_model=True)
            name, bodies = "call", [model]
        elif _CALLS.get(name) in params:
            return self.inline(params[_CALLS[name]], inputs, ops, in_model)
        elif name == "while":
            bodies = self.loop_bodies(params, in_model)
        elif name == "cond":
            bodies = [self.graph(branch, in_model) for branch in params["branches"]]
        elif not self.known(name):
            shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
            return self.inline(expansion(eqn, shapes), inputs, ops, in_model)
        outputs = [Node(variable.aval) for variable in eqn.outvars]
        ops.append(Op(name, params, inputs, outputs, bodies, in_model))
        return outputs

    def loop_bodies(self, params: dict[str, Any], in_model: bool) -> list[Graph]:
        condition, body = (
            self.graph(params[key], in_model) for key in ("cond_jaxpr", "body_jaxpr")
        )
        first, second = params["cond_nconsts"], params["body_nconsts"]
        of_condition, of_body = condition.inputs[:first], body.inputs[:second]
        condition.inputs[first:first] = map(Node, of_body)
        body.inputs[:0] = map(Node, of_condition)
        return [condition, body]

    def model(self, jaxpr: Any) -> Graph | None:
        """One of the user's functions, or of their derivatives, if it is to be called."""
        if jaxpr not in self.models:
            graph = self.graph(jaxpr, in_model=True)
            work, large = cost(graph.ops), any(n.size > REGISTER_SIZE for n in graph.outputs)
            if work <= _MODEL_UNROLLED_COST:
                _unroll(graph)
            self.models[jaxpr] = graph if large or work > _INLINE_COST else None
        return self.models[jaxpr]


def _changes_nothing(eqn: Any) -> bool:
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    same = before.shape == after.shape and before.dtype == after.dtype
    return same and eqn.params.get("dimensions") is None


def _unroll(graph: Graph) -> None:
    for op in graph.ops:
        op.unrolling = _MODEL_UNROLLING
        for body in op.bodies:
            _unroll(body)
