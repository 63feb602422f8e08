"""A walk through a traced program, which notes where it is not smooth.

Each such place has a level. The program takes another branch where that level passes zero, or for a
rounding any whole number. Denominators and the bases of roots are read as levels too. What cannot
be followed, such as the inside of a `while_loop`, is left out.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array
from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import CALLS, ROOTS, Program, interpret, truncates, unrolled_scan
from gee_jax._tracing.unrolling import REARRANGING

_COMPARISONS = frozenset(["lt", "le", "gt", "ge", "lt_to", "le_to"])
_STEPPED = frozenset(["floor", "ceil", "round", "sign"])
# Between switches, these keep a straight line straight.
_LINEAR = REARRANGING | frozenset(
    """abs add add_any clamp convert_element_type copy cumsum dynamic_slice dynamic_update_slice
    gather max min neg pad reduce_sum scatter scatter-add select_n stop_gradient sub
    tile""".split()  # noqa: SIM905
)
_RATIONAL = _LINEAR | frozenset("div dot_general integer_pow mul reduce_prod square".split())  # noqa: SIM905
# A scan is written out up to this length, which is enough for the search in any table.
_LONGEST_SCAN = 256
_STRAIGHT, _CURVED = 1, 2


class _Value(NamedTuple):
    """An array, or None if it cannot be computed here.

    Attributes:
        degree: In t, between switches: 0, `_STRAIGHT` or `_CURVED`.
        sources: "y", and the places of the parameters that it depends on. "irrational" says that it
            depends on y through more than arithmetic.
    """

    array: Any
    degree: int = 0
    sources: frozenset[Any] = frozenset()


# The way to an operation: the `id` of each operation around it and its own, with the number of the
# branch or the turn after that of a `cond` or a `scan`.
Place = tuple[int, ...]


class Level(NamedTuple):
    """One operation's level.

    Attributes:
        value: The level.
        kind: What happens where it passes zero: the result has a "jump" or a "kink", a
            "denominator" vanishes, `tan` has a "pole", or the "base" of a root vanishes.
        periodic: Whether that happens at every whole number.
        place: Where the operation stands.
    """

    value: _Value
    kind: Literal["jump", "kink", "denominator", "pole", "base"]
    periodic: bool = False
    place: Place = ()

    @property
    def reads_time(self) -> bool:
        """Whether it changes with t, other than by jumps."""
        return bool(self.value.degree)

    @property
    def reads_state(self) -> bool:
        """Whether it depends on y."""
        return "y" in self.value.sources

    @property
    def is_straight(self) -> bool:
        """Whether it is a straight line in t between switches."""
        return self.value.degree <= _STRAIGHT

    @property
    def is_rational(self) -> bool:
        """Whether it depends on y through arithmetic alone."""
        return "irrational" not in self.value.sources

    def reads_any(self, params: frozenset[int]) -> bool:
        """Whether it depends on the program's parameters at any of these positions."""
        return not params.isdisjoint(self.value.sources)


def levels_of(program: Program, leaves: int, t: Array, *rest: Array) -> list[Level]:
    """All levels of a program whose inputs after t start with this many leaves of y."""
    state = [_Value(y, 0, frozenset("y")) for y in rest[:leaves]]
    extras = len(rest) - leaves - len(program.uses)
    params = [_Value(p, 0, frozenset([i])) for i, p in enumerate(rest[leaves:], -extras)]
    walk = _Walk()
    walk.through(program.jaxpr, [_Value(t, _STRAIGHT), *state, *params], ())
    return [level for level in walk.found if level.value.array.size]


def _joined(array: Any, degree: int, operands: Sequence[_Value]) -> _Value:
    return _Value(array, degree, frozenset().union(*(x.sources for x in operands)))


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


class _Walk:
    """Evaluates a program, with its calls and branches written out, and notes its levels."""

    def __init__(self) -> None:
        self.found: list[Level] = []

    def through(self, closed: Any, inputs: Sequence[_Value], place: Place) -> list[_Value]:
        consts = [
            _Value(None if isinstance(c, jax.Ref) else c) for c in getattr(closed, "consts", ())
        ]
        jaxpr = getattr(closed, "jaxpr", closed)
        apply = partial(self._apply, place)
        return interpret(jaxpr, [*consts, *inputs], apply, lambda x: _Value(x.val))

    def _apply(self, around: Place, eqn: Any, operands: list[_Value]) -> Sequence[_Value]:
        name, params, place = eqn.primitive.name, eqn.params, (*around, id(eqn))
        moves = any(x.degree or "y" in x.sources or x.array is None for x in operands)
        if name in CALLS and (moves or eqn.effects):
            return self.through(params[CALLS[name]], operands, place)
        if moves and name == "call_hi_primitive":
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
            simpler = jax.make_jaxpr(partial(eqn.primitive.to_lojax, **params))(*shapes)
            return self.through(simpler, operands, place)
        if moves and name == "cond":
            branches = [
                self.through(branch, operands[1:], (*place, i))
                for i, branch in enumerate(params["branches"])
            ]
            return [_applied(lax.select_n, operands[0], *each) for each in zip(*branches)]
        if moves and name == "scan" and 0 < params["length"] <= _LONGEST_SCAN:
            return unrolled_scan(
                eqn, operands, lambda i, x: self.through(params["jaxpr"], x, (*place, i)), _applied
            )
        if eqn.effects or any(x.array is None for x in operands):
            return [_Value(None)] * len(eqn.outvars)
        if moves and all(_is_real(v.aval) for v in eqn.invars):
            self.found += [level._replace(place=place) for level in _own_levels(eqn, operands)]
        degree = _degree(name, [x.degree for x in operands])
        if name not in _RATIONAL and any("y" in x.sources for x in operands):
            marks = [_Value(None, 0, frozenset(["irrational"]))]
        else:
            marks = []
        return [
            _joined(array, degree * jnp.issubdtype(v.aval.dtype, jnp.inexact), operands + marks)
            for array, v in zip(bind(eqn, *(x.array for x in operands)), eqn.outvars)
        ]


def _applied(function: Any, *operands: _Value) -> _Value:
    """A function that keeps a straight line straight."""
    if any(x.array is None for x in operands):
        return _Value(None)
    array = function(*(jnp.asarray(x.array) for x in operands))
    return _joined(array, max(x.degree for x in operands), operands)


def _degree(name: str, degrees: list[int]) -> int:
    if name in _STEPPED or not any(degrees):
        return 0
    if name in ("mul", "dot_general"):
        return min(sum(degrees), _CURVED)
    straight = name in _LINEAR or (name in ("div", "rem") and not degrees[1])
    return max(degrees) if straight else _CURVED


def _own_levels(eqn: Any, operands: list[_Value]) -> list[Level]:
    name, x = eqn.primitive.name, _applied(lambda x: x, operands[0])
    if name in _COMPARISONS or name in ("max", "min"):
        return [
            Level(_applied(jnp.subtract, *operands), "jump" if name in _COMPARISONS else "kink")
        ]
    if name == "div" or (name == "integer_pow" and eqn.params["y"] < 0):
        return [Level(_applied(lambda x: x, operands[-1]), "denominator")]
    if name == "tan":
        return [Level(_applied(lambda x: x / jnp.pi + 0.5, x), "pole", periodic=True)]
    if name in ROOTS:
        return [Level(x, "base")]
    if name == "clamp":
        return [Level(_applied(jnp.subtract, operands[1], y), "kink") for y in operands[::2]]
    if name in ("abs", "sign", "atan2"):
        return [Level(x, "kink" if name == "abs" else "jump")]
    if name == "rem":
        # The remainder keeps its digits over many periods. Their count only tells them apart.
        degree = _degree("div", [each.degree for each in operands])
        phase = _applied(lambda a, b: jnp.fmod(a, b) / b, *operands)
        count = _applied(lambda a, b: jnp.round((a - jnp.fmod(a, b)) / b) + 0.5, *operands)
        return [Level(x._replace(degree=degree), "jump", periodic=True) for x in (phase, count)]
    if name in ("argmax", "argmin"):
        leader = _applied(partial(_leader, eqn.params["axes"][0], 1 if name == "argmax" else -1), x)
        return [Level(leader._replace(degree=0), "jump", periodic=True)]
    if name == "round":
        return [Level(_applied(lambda x: x + 0.5, x), "jump", periodic=True)]
    return [Level(x, "jump", periodic=True)] if truncates(eqn) or name in _STEPPED else []


def _leader(axis: int, sign: int, x: Array) -> Array:
    """The index of the largest of sign·x, plus a fraction that vanishes with its lead."""
    x = sign * x
    index = jnp.argmax(x, axis, keepdims=True)
    rest = jnp.where(lax.broadcasted_iota(index.dtype, x.shape, axis) == index, -jnp.inf, x)
    lead = x.max(axis) - rest.max(axis)
    return index.squeeze(axis) + (1 - 1 / (1 + lead)) / 4
