"""A traced program as flat lists of operations, without calls and without dead code."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from gee_jax._backends.kernel.codegen.memory import REGISTER_SIZE
from gee_jax._backends.kernel.rules.expansions import (
    expansion,
    has_many_conditions,
    widens_operands,
)
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.core.system import JACOBIAN_CALL, MODEL_CALL, SOLVER_CALL, TABLE_CALL
from gee_jax._tracing.program import CALLS

# Operations that only pass their operands on, as far as the numbers go.
_IDENTITIES = frozenset(
    """copy device_put mesh_cast name optimization_barrier pvary reshard sharding_constraint stage
    stop_gradient""".split()  # noqa: SIM905
)
_UNLESS_IDLE = frozenset(["broadcast_in_dim", "convert_element_type", "reshape"])
_FUNCTIONS = (MODEL_CALL, SOLVER_CALL, JACOBIAN_CALL, TABLE_CALL)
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
# One that mostly picks single numbers out of vectors is written out up to this many instructions,
# which LLVM compiles in a few seconds. It then runs several times as fast, without the picking.
_PICKING_UNROLLED_COST = 30_000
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
        in_tables: Whether it is part of the solver's loops over tables. Their indices need no
            clamping, and their innermost loops are too short to need a check for Ctrl-C.
    """

    name: str
    params: dict[str, Any]
    inputs: list[Node]
    outputs: list[Node]
    bodies: Sequence["Graph"] = ()
    in_model: bool = False
    unrolling: int = REGISTER_SIZE
    drops_zeros: bool = False
    in_tables: bool = False


@dataclasses.dataclass(eq=False)
class Graph:
    """A program. The bodies of a loop both take all of the loop's inputs.

    Attributes:
        pruned: For each choice of its outputs that a call has wanted: the program that gives only
            those, and which of the inputs that one takes.
    """

    inputs: list[Node]
    ops: list[Op]
    outputs: list[Node]
    pruned: dict[tuple[bool, ...], tuple["Graph", list[bool]]] = dataclasses.field(
        default_factory=dict
    )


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
        elif op.name.startswith("scatter"):
            total += max(op.inputs[0].size, op.inputs[2].size)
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

    def graph(self, jaxpr: Any, in_model: bool, fixed: Sequence[Node] = ()) -> Graph:
        """`fixed` are its first inputs at every run. Constant arrays among them stay constant."""
        inputs = [Node(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
        for node, given in zip(inputs, fixed):
            node.constant = _table_in(given)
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
            if not (model := self.model(params["jaxpr"], params["name"], inputs)):
                first = len(ops)
                results = self.inline(params["jaxpr"], inputs, ops, params["name"] != SOLVER_CALL)
                ops[first:] = written_out(ops[first:], params["name"], inlined=True)
                return results
            name, bodies = "call", [model]
        elif CALLS.get(name) in params:
            return self.inline(params[CALLS[name]], inputs, ops, in_model)
        elif name == "while" and not has_many_conditions(eqn):
            bodies = self.loop_bodies(params, in_model, inputs)
        elif name == "cond":
            bodies = [self.graph(branch, in_model, inputs[1:]) for branch in params["branches"]]
        elif not self.known(name) or name == "while" or widens_operands(eqn):
            shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
            return self.inline(expansion(eqn, shapes), inputs, ops, in_model)
        outputs = [Node(variable.aval) for variable in eqn.outvars]
        ops.append(Op(name, params, inputs, outputs, bodies, in_model))
        if name == "call":
            return [
                x if _table_in(own) is None else own for x, own in zip(outputs, bodies[0].outputs)
            ]
        return outputs

    def loop_bodies(
        self, params: dict[str, Any], in_model: bool, inputs: list[Node]
    ) -> list[Graph]:
        first, second = params["cond_nconsts"], params["body_nconsts"]
        condition = self.graph(params["cond_jaxpr"], in_model, inputs[:first])
        body = self.graph(params["body_jaxpr"], in_model, inputs[first : first + second])
        of_condition, of_body = condition.inputs[:first], body.inputs[:second]
        condition.inputs[first:first] = map(Node, of_body)
        body.inputs[:0] = map(Node, of_condition)
        return [condition, body]

    def model(self, jaxpr: Any, kind: str, inputs: list[Node]) -> Graph | None:
        """One of the `_FUNCTIONS`, or of their derivatives, if it is to be called."""
        tables = map(_table_in, inputs)
        key = (jaxpr, *(None if table is None else np.asarray(table).tobytes() for table in tables))
        if key not in self.models:
            graph = self.graph(jaxpr, kind in (MODEL_CALL, JACOBIAN_CALL), inputs)
            work = math.inf if kind == TABLE_CALL else cost(graph.ops)
            large = kind == MODEL_CALL and any(n.size > REGISTER_SIZE for n in graph.outputs)
            most = _INLINE_COST if kind == MODEL_CALL else _SOLVER_INLINE_COST
            self.models[key] = graph if large or work > most else None
        return self.models[key]


def _table_in(node: Node) -> Any:
    """Its constant, unless that is a single number, for which a function is not compiled anew."""
    return node.constant if node.shape else None


def _changes_nothing(eqn: Any) -> bool:
    before, after = eqn.invars[0].aval, eqn.outvars[0].aval
    same = before.shape == after.shape and before.dtype == after.dtype
    return same and eqn.params.get("dimensions") is None


def written_out(ops: Sequence[Op], kind: str, inlined: bool) -> list[Op]:
    """The operations of one of the `_FUNCTIONS`, marked to be written out where that pays."""
    # Gathers at known places take no instructions once they are written out.
    picks = cost([op for op in ops if op.name == "gather" and op.inputs[1].constant is not None])
    work = cost(ops) - picks
    if kind == TABLE_CALL:
        return _marked(ops, in_tables=True)
    if kind == MODEL_CALL and not inlined:
        if work <= min(_PICKING_UNROLLED_COST, 4 * picks):
            return _marked(ops, unrolling=_PICKING_UNROLLED_COST)
        if work + picks <= _MODEL_UNROLLED_COST:
            return _marked(ops, unrolling=_MODEL_UNROLLING)
    if kind == SOLVER_CALL or (kind == JACOBIAN_CALL and work <= _JACOBIAN_UNROLLED_COST):
        return _marked(ops, unrolling=_JACOBIAN_UNROLLED_COST, drops_zeros=kind == JACOBIAN_CALL)
    return list(ops)


def _marked(ops: Sequence[Op], **fields: Any) -> list[Op]:
    def bodies(op: Op) -> Sequence[Graph]:
        if op.name == "call":
            return op.bodies
        return [Graph(x.inputs, _marked(x.ops, **fields), x.outputs) for x in op.bodies]

    return [dataclasses.replace(op, bodies=bodies(op), **fields) for op in ops]
