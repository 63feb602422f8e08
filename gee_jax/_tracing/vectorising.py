"""A program of many operations on single numbers, as a few operations on vectors.

A reaction network is usually written one equation at a time. XLA compiles a loop for nearly each
such equation, at each place that calls f. Here, operations of one kind that lie at the same depth
in the program become one operation, whose operands are gathered from tables of indices. Each number
is still computed by the same operations, in the same order.
"""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gee_jax._arrays import Array, Arrays, added_at, taken
from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import STEPWISE, Program, equations, interpret
from gee_jax._tracing.unrolling import REARRANGING, rearranged

# With fewer operations on single numbers, the gathers would be about as many.
_FEWEST_OPERATIONS = 64
# With this many, JAX takes a second or so for each derivative of the program.
_LONG_PROGRAM = 600
# A sum of this many terms is taken as a whole, since each of its additions would add to the depth.
_LONG_SUM = 4
# These are left as they are. On a vector, a branch would compute all of its sides, and a function
# from outside JAX may not take one.
_ALONE = frozenset(["cond", "while", "scan", "pure_callback", "ffi_call"])
_WITHOUT_DERIVATIVE = ("stop_gradient", *STEPWISE)
_SIGNS = {"add": 1, "sub": -1}


@dataclasses.dataclass(eq=False)
class _Node:
    """An operation, or an input.

    Attributes:
        eqn, operands: The operation and what it reads. An input has neither.
        depth: The length of the longest chain of operations that leads to it.
        reads: Whether it depends on t, and whether it depends on y.
        is_differentiated: Whether a derivative of the outputs passes through it.
        signs: If it stands for a chain of additions and subtractions, the sign of each operand.
        results, offset: Once it is computed, the arrays that hold its results, and their place.
    """

    eqn: Any
    operands: list[Any]
    depth: int
    reads: tuple[bool, bool]
    is_differentiated: bool = False
    signs: tuple[int, ...] = ()
    results: Sequence[Array] = ()
    offset: int = 0


@dataclasses.dataclass(frozen=True, slots=True)
class _Entry:
    """One number, by its flat position in one of a node's results."""

    node: _Node
    result: int
    position: int


class _Whole(NamedTuple):
    """One of a node's results, which has this shape."""

    node: _Node
    result: int
    shape: tuple[int, ...]


# A value is a `_Whole`, or a NumPy array of objects, each of which is an `_Entry` or a constant.
_Value = Any


@lru_cache(maxsize=64)
def vectorised(program: Program) -> Program:
    """The program in that form, if it has enough operations on single numbers."""
    if scalar_operations(program) < _FEWEST_OPERATIONS or program.jaxpr.effects:
        return program
    return program.derived(partial(_run, program))


def vectorised_if_long(program: Program) -> Program:
    """`vectorised`, for a back end that runs single numbers well, but is slow to compile them."""
    return vectorised(program) if scalar_operations(program) >= _LONG_PROGRAM else program


@lru_cache(maxsize=64)
def scalar_operations(program: Program) -> int:
    """How many of its operations are on single numbers."""
    return sum(map(_is_scalar, equations(program.jaxpr.jaxpr)))


def _is_scalar(eqn: Any) -> bool:
    """Whether an operation maps single numbers to single numbers, and suits a vector of them."""
    inner = (e for j in core.jaxprs_in_params(eqn.params) for e in equations(j))
    return (
        bool(eqn.invars)
        and all(_holds_numbers(v.aval) and not v.aval.shape for v in (*eqn.invars, *eqn.outvars))
        and _ALONE.isdisjoint(each.primitive.name for each in (eqn, *inner))
    )


def _holds_numbers(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype)


def _run(program: Program, *inputs: Array) -> Arrays:
    closed, moving = program.jaxpr, len(inputs) - len(program.uses)
    graph = _Graph()
    values = [_given(x, (i == 0, 0 < i < moving)) for i, x in enumerate(inputs)]
    outputs = graph.call(closed, values)
    for group in graph.groups(outputs):
        _compute(group)
    return [_array(value, aval) for value, aval in zip(outputs, closed.out_avals)]


def _given(array: Any, reads: tuple[bool, bool] = (False, False)) -> _Whole:
    return _Whole(_Node(None, [], 0, reads, results=[array]), 0, jnp.shape(array))


def _objects(items: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _entries(value: _Value) -> np.ndarray:
    return _picked(value, _positions(value.shape)) if isinstance(value, _Whole) else value


@lru_cache(maxsize=8)
def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _picked(array: _Whole, positions: np.ndarray) -> np.ndarray:
    entries = [_Entry(array.node, array.result, int(i)) for i in positions.flat]
    return _objects(entries, positions.shape)


def _rearranged(eqn: Any, operands: Sequence[_Value]) -> list[_Value]:
    move = partial(rearranged, eqn.primitive.name, eqn.params, eqn.outvars[-1].aval.shape)
    if len(operands) == 1 and isinstance(array := operands[0], _Whole):
        # The array may be large, so only the numbers that are taken from it become entries.
        return [_picked(array, each) for each in move(_positions(array.shape))]
    return [each.astype(object) for each in move(*map(_entries, operands))]


def _nodes(value: _Value) -> list[_Node]:
    """The nodes that a value comes from, once for each time that it reads them."""
    if isinstance(value, _Whole):
        return [value.node]
    return [entry.node for entry in value.flat if isinstance(entry, _Entry)]


def _reads(values: Sequence[_Value]) -> tuple[bool, bool]:
    nodes = [node for value in values for node in _nodes(value)]
    return any(node.reads[0] for node in nodes), any(node.reads[1] for node in nodes)


class _Graph:
    """The operations of a program, without its calls and without those that only move numbers."""

    def __init__(self) -> None:
        self.nodes: list[_Node] = []

    def call(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        def literal(atom: Any) -> _Value:
            value = np.asarray(atom.val, atom.aval.dtype)
            return _given(value) if value.ndim else _objects([value[()]], ())

        return interpret(closed.jaxpr, [*map(_given, closed.consts), *inputs], self._add, literal)

    def _add(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        name, avals = eqn.primitive.name, [v.aval for v in eqn.outvars]
        if name == "jit" and _is_worth_opening(eqn):
            return self.call(eqn.params["jaxpr"], operands)
        if name in REARRANGING and all(map(_holds_numbers, avals)) and _picks(avals, operands):
            return _rearranged(eqn, operands)
        node = _Node(eqn, operands, 0, _reads(operands))
        self.nodes.append(node)
        if _is_scalar(eqn):
            node.operands = list(map(_entries, operands))
            return [_objects([_Entry(node, i, 0)], ()) for i in range(len(avals))]
        return [_Whole(node, i, aval.shape) for i, aval in enumerate(avals)]

    def groups(self, outputs: list[_Value]) -> list[list[_Node]]:
        """The operations that the outputs need, in groups that can be computed in this order."""
        read = [*outputs, *(value for node in self.nodes for value in node.operands)]
        readers = Counter(node for value in read for node in _nodes(value))
        needed, kept = {node for value in outputs for node in _nodes(value)}, []
        for node in needed:
            node.is_differentiated = True
        for node in filter(needed.__contains__, reversed(self.nodes)):
            _join_long_sum(node, readers)
            for each in (each for value in node.operands for each in _nodes(value)):
                each.is_differentiated |= node.is_differentiated and _has_derivative(node.eqn)
                needed.add(each)
            kept.append(node)
        groups: dict[tuple[int, Hashable], list[_Node]] = defaultdict(list)
        for node in reversed(kept):
            before = (each.depth for value in node.operands for each in _nodes(value))
            node.depth = 1 + max(before, default=0)
            groups[node.depth, _kind(node)].append(node)
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _is_worth_opening(eqn: Any) -> bool:
    """A call on single numbers, such as `jnp.where`, is one operation unless it is long."""
    return not _is_scalar(eqn) or len(eqn.params["jaxpr"].eqns) >= _FEWEST_OPERATIONS


def _picks(results: Sequence[Any], operands: Sequence[_Value]) -> bool:
    """Whether an operation that moves numbers takes single ones out, or puts single ones in."""
    if any(isinstance(value, _Whole) for value in operands):
        return all(aval.size == 1 for aval in results)
    return sum(aval.size for aval in results) <= sum(value.size for value in operands)


def _has_derivative(eqn: Any) -> bool:
    inexact = (jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in eqn.outvars)
    return eqn.primitive.name not in _WITHOUT_DERIVATIVE and any(inexact)


def _is_sum(node: _Node) -> bool:
    return (
        node.eqn is not None
        and node.eqn.primitive.name in _SIGNS
        and _is_scalar(node.eqn)
        and jnp.issubdtype(node.eqn.outvars[0].aval.dtype, jnp.inexact)
    )


def _join_long_sum(node: _Node, readers: Counter[_Node]) -> None:
    """If the node ends a long chain of additions from left to right, give it all their terms."""
    terms, link = [], node
    if not _is_sum(node):
        return
    for _ in range(len(readers) + 1):
        first, second = link.operands
        terms.append((_SIGNS[link.eqn.primitive.name], second))
        entry = first[()]
        if not (isinstance(entry, _Entry) and readers[entry.node] == 1 and _is_sum(entry.node)):
            break
        link = entry.node
    if len(terms) + 1 >= _LONG_SUM:
        signs, operands = zip((1, first), *reversed(terms))
        node.signs, node.operands = signs, list(operands)


def _kind(node: _Node) -> Hashable:
    """What the operations of a group share.

    JAX leaves out a derivative that it knows to be zero. Within a vector it would multiply that
    zero by a factor that may be infinite or NaN. So what may have a derivative is kept apart from
    what may not, and powers are grouped by where their exponents come from.
    """
    eqn = node.eqn
    if node.signs:
        return eqn.outvars[0].aval.dtype, node.reads, node.is_differentiated
    is_linear = eqn.primitive.name in ("add", "sub", "mul", "neg")
    if not _is_scalar(eqn) or (not any(node.reads) and not is_linear):
        return node
    params = tuple(
        value if isinstance(value, int | str | np.dtype | None) else id(value)
        for value in eqn.params.values()
    )
    operands = tuple((v.aval.dtype, _reads([x])) for v, x in zip(eqn.invars, node.operands))
    exponents = _nodes(node.operands[1]) if eqn.primitive.name == "pow" else []
    sources = tuple(each for each in exponents if not each.reads[1])
    return eqn.primitive, params, operands, sources, node.is_differentiated


def _compute(group: list[_Node]) -> None:
    eqn = group[0].eqn
    if group[0].signs:
        results = [_sums(group)]
    elif len(group) == 1:
        results = bind(eqn, *(_array(x, v.aval) for x, v in zip(group[0].operands, eqn.invars)))
    else:
        columns = zip(*([x[()] for x in node.operands] for node in group))
        operands = [_gathered(column, v.aval.dtype) for column, v in zip(columns, eqn.invars)]
        results = jax.vmap(partial(bind, eqn))(*operands)
    for offset, node in enumerate(group):
        node.results, node.offset = results, offset


def _sums(group: list[_Node]) -> Array:
    dtype = group[0].eqn.outvars[0].aval.dtype
    terms = _gathered([x[()] for node in group for x in node.operands], dtype)
    signs = np.concatenate([node.signs for node in group])
    rows = np.repeat(np.arange(len(group), dtype=np.int32), [len(node.signs) for node in group])
    # A complex product would turn an infinite part into NaN.
    signed = (
        jnp.where(signs < 0, -terms, terms) if dtype.kind == "c" else terms * signs.astype(dtype)
    )
    return added_at(jnp.zeros(len(group), dtype), rows, signed)


def _array(value: _Value, aval: Any) -> Array:
    if isinstance(value, _Whole):
        return value.node.results[value.result]
    return _gathered(list(value.flat), aval.dtype).reshape(aval.shape)


def _gathered(entries: Sequence[Any], dtype: np.dtype) -> Array:
    """Entries and constants as one vector."""
    constants = [x for x in entries if not isinstance(x, _Entry)]
    sources: list[Any] = [np.array(constants, dtype)] if constants else []
    starts: dict[int, int] = {}
    places, seen, length = [], 0, len(constants)
    for entry in entries:
        if not isinstance(entry, _Entry):
            places.append(seen)
            seen += 1
            continue
        source = entry.node.results[entry.result]
        if id(source) not in starts:
            starts[id(source)] = length
            sources.append(jnp.ravel(source))
            length += sources[-1].size
        places.append(starts[id(source)] + entry.node.offset + entry.position)
    return taken(jnp.concatenate(sources, dtype=dtype), places) if places else jnp.zeros(0, dtype)
