"""A traced program as flat lists of operations, without calls and without dead code."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gee_jax._backends.kernel.codegen.memory import REGISTER_SIZE
from gee_jax._backends.kernel.rules.expansions import expansion, widens_operands
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.core.system import JACOBIAN_CALL, MODEL_CALL, SOLVER_CALL
from gee_jax._tracing.program import CALLS

# Operations that only pass their operands on, as far as the numbers go.
_IDENTITIES = frozenset(
    """copy device_put mesh_cast name optimization_barrier pvary reshard sharding_constraint stage
    stop_gradient""".split()  # noqa: SIM905
)
_UNLESS_IDLE = frozenset(["broadcast_in_dim", "convert_element_type", "reshape"])
_FUNCTIONS = (MODEL_CALL, SOLVER_CALL, JACOBIAN_CALL)
# These move entries about, which takes no instructions.
_FREE = frozenset(
    """broadcast_in_dim concatenate iota pad reshape rev slice split squeeze stack transpose
    unstack""".split()  # noqa: SIM905
)
# A user's function of more instructions than this is called, and not written out at each stage.
_INLINE_COST = 48
# Likewise for the solver's own, whose operands would have to pass through memory.
_SOLVER_INLINE_COST = 150
# Within such a function, arrays up to this size are written out, so that its indexing vanishes.
_MODEL_UNROLLING = 128
# But not if that makes more instructions than LLVM compiles in about a tenth of a second.
_MODEL_UNROLLED_COST = 3000
# Most of a sparse Jacobian's operations vanish once it is written out, so it may have this many.
_JACOBIAN_UNROLLED_COST = 60_000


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
        drops_zeros: Whether a known zero times anything is zero, even times infinity.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node]
    bodies: Sequence["Graph"] = ()
    in_model: bool = False
    unrolling: int = REGISTER_SIZE
    drops_zeros: bool = False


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
        if name == "jit" and params["name"] in _FUNCTIONS and not in_model:
            if not (model := self.model(params["jaxpr"], params["name"])):
                first = len(ops)
                results = self.inline(params["jaxpr"], inputs, ops, params["name"] != SOLVER_CALL)
                _write_out(ops[first:], params["name"], inlined=True)
                return results
            name, bodies = "call", [model]
        elif CALLS.get(name) in params:
            return self.inline(params[CALLS[name]], inputs, ops, in_model)
        elif name == "while":
            bodies = self.loop_bodies(params, in_model)
        elif name == "cond":
            bodies = [self.graph(branch, in_model) for branch in params["branches"]]
        elif not self.known(name) or widens_operands(eqn):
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

    def model(self, jaxpr: Any, kind: str) -> Graph | None:
        """One of the `_FUNCTIONS`, or of their derivatives, if it is to be called."""
        if jaxpr not in self.models:
            graph = self.graph(jaxpr, in_model=kind != SOLVER_CALL)
            work = cost(graph.ops)
            large = kind == MODEL_CALL and any(n.size > REGISTER_SIZE for n in graph.outputs)
            _write_out(graph.ops, kind, inlined=False)
            most = _INLINE_COST if kind == MODEL_CALL else _SOLVER_INLINE_COST
            self.models[jaxpr] = graph if large or work > most else None
        return self.models[jaxpr]


def _changes_nothing(eqn: Any) -> bool:
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    same = before.shape == after.shape and before.dtype == after.dtype
    return same and eqn.params.get("dimensions") is None


def _write_out(ops: Sequence[Op], kind: str, inlined: bool) -> None:
    """Have a function's arrays written out entry by entry, where that pays."""
    if kind == MODEL_CALL:
        if not inlined and cost(ops) <= _MODEL_UNROLLED_COST:
            _unroll(ops, _MODEL_UNROLLING, drops_zeros=False)
    elif kind == SOLVER_CALL or cost(ops) <= _JACOBIAN_UNROLLED_COST:
        _unroll(ops, _JACOBIAN_UNROLLED_COST, drops_zeros=kind == JACOBIAN_CALL)


def _unroll(ops: Sequence[Op], size: int, drops_zeros: bool) -> None:
    for op in ops:
        op.unrolling, op.drops_zeros = size, drops_zeros
        for body in op.bodies:
            _unroll(body.ops, size, drops_zeros)
