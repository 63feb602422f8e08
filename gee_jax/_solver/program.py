"""A user's function as a traced program, compared by what it computes."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Program:
    """A function of (t, the state's leaves, parameters) that closes over nothing.

    Two programs are equal when their operations are, so a function that is written anew for each
    call, such as a lambda in a loop, compiles once.

    Attributes:
        uses: Which of the solve's parameters it takes, by position.
    """

    def __init__(self, jaxpr: core.ClosedJaxpr, uses: Sequence[int]) -> None:
        self.jaxpr = jaxpr
        self.uses = tuple(uses)
        self.outputs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jaxpr.out_avals)
        self.primitives = frozenset(eqn.primitive.name for eqn in equations(jaxpr.jaxpr))
        read = [v for eqn in jaxpr.eqns for v in eqn.invars] + list(jaxpr.jaxpr.outvars)
        self.reads_time = any(v is jaxpr.jaxpr.invars[0] for v in read)
        self._key = (self.uses, _structure(jaxpr.jaxpr))
        self._hash = hash(self._key)

    def __call__(self, t: Any, leaves: Sequence[Any], params: Sequence[Any]) -> list[jax.Array]:
        return core.jaxpr_as_fun(self.jaxpr)(t, *leaves, *(params[i] for i in self.uses))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """All operations, those in nested programs too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def bind(eqn: Any, *values: Any) -> list[Any]:
    """The results of one operation."""
    results = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def interpret(
    closed: core.ClosedJaxpr,
    inputs: list[Any],
    apply: Callable[..., Any],
    constant: Callable[..., Any],
) -> list[Any]:
    """Evaluate each operation by `apply(eqn, values)`. `constant` makes a value of an array."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, closed.consts), *inputs]))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known |= zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))))
    return list(map(read, jaxpr.outvars))


def _structure(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, jaxpr.invars))
    operations = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            tuple((key, comparable(value)) for key, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, operations, tuple(map(name, jaxpr.outvars))


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def comparable(value: Any) -> Hashable:
    """The value as a dictionary key: itself if it can be hashed, or else its identity."""
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    key: tuple[Any, ...] = (type(value), value)
    return key
