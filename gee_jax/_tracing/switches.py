"""The switches in f's traced program: comparisons, roundings, and kinks such as `abs`.

Each has a level, and f takes another branch where that passes zero, or for a rounding any whole
number. The denominators of f are read as levels too. What cannot be followed, such as the inside of
a `while_loop`, is left out.
"""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import CALLS, Program, interpret, scan_operands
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


class _Switch(NamedTuple):
    level: _Value
    periodic: bool
    jumps: bool
    divides: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Some of a program's switches. `levels` takes its inputs, and gives one array of them all.

    Attributes:
        periodic: Whether each switches at every whole number, and not only at zero.
        straight: Whether all levels are straight lines in t between switches.
    """

    levels: Program
    periodic: np.ndarray
    straight: bool

    def branches(self, levels: Array) -> Array:
        """For each level, a number that changes only where f switches."""
        levels = jnp.where(jnp.isfinite(levels), levels, 0)
        return jnp.where(self.periodic, jnp.floor(levels), (levels > 0).astype(levels.dtype))


@lru_cache(maxsize=64)
def switches_in_time(f: Program) -> Switches | None:
    """The switches of f that depend on t and not on y."""
    return _extracted(f, lambda switch: switch.level.degree and "y" not in switch.level.sources)


@lru_cache(maxsize=64)
def unlocated_switches(f: Program, params: frozenset[int]) -> Switches | None:
    """The switches where f may jump, at a place that depends on y or on these parameters."""
    own = {"y", *(i for i, place in enumerate(f.uses) if place in params)}

    def wanted(switch: _Switch) -> bool:
        moves = switch.level.degree or "y" in switch.level.sources
        return switch.jumps and bool(moves) and not own.isdisjoint(switch.level.sources)

    return _extracted(f, wanted)


@lru_cache(maxsize=64)
def branches_on_state(f: Program) -> bool:
    """Whether f has a jump or a kink at a place that depends on y."""
    return _extracted(f, lambda switch: "y" in switch.level.sources) is not None


@lru_cache(maxsize=64)
def denominators(f: Program) -> Switches | None:
    """The denominators of f that are rational functions of y.

    Others are left out, since they seldom give a pole: a distance keeps its sign, and 1 − exp(y)
    often passes zero together with its numerator.
    """

    def wanted(switch: _Switch) -> bool:
        return "y" in switch.level.sources and "irrational" not in switch.level.sources

    return _extracted(f, wanted, divides=True)


def _extracted(f: Program, wanted: Any, divides: bool = False) -> Switches | None:
    if not (f.may_divide if divides else f.may_kink):
        return None
    chosen: list[_Switch] = []

    def levels(t: Array, *rest: Array) -> Arrays:
        count, walk = len(f.outputs), _Walk()
        state = [_Value(y, 0, frozenset("y")) for y in rest[:count]]
        params = [_Value(p, 0, frozenset([i])) for i, p in enumerate(rest[count:])]
        walk.through(f.jaxpr, [_Value(t, _STRAIGHT), *state, *params])
        of_kind = (x for x in walk.found if x.divides == divides and x.level.array.size)
        chosen.extend(filter(wanted, of_kind))
        parts = [switch.level.array.astype(t.dtype).ravel() for switch in chosen]
        return [jnp.concatenate(parts)] if parts else []

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        shapes = [
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in f.jaxpr.in_avals
        ]
        jaxpr = jax.make_jaxpr(levels)(*shapes)
    if not chosen:
        return None
    periodic = np.concatenate([np.full(s.level.array.size, s.periodic) for s in chosen])
    straight = all(switch.level.degree <= _STRAIGHT for switch in chosen)
    return Switches(Program(jaxpr, f.uses, object()), periodic, straight)


def _joined(array: Any, degree: int, operands: Sequence[_Value]) -> _Value:
    return _Value(array, degree, frozenset().union(*(x.sources for x in operands)))


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


class _Walk:
    """Evaluates a program, with its calls and branches written out, and notes its switches."""

    def __init__(self) -> None:
        self.found: list[_Switch] = []

    def through(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        consts = [
            _Value(None if isinstance(c, jax.Ref) else c) for c in getattr(closed, "consts", ())
        ]
        jaxpr = getattr(closed, "jaxpr", closed)
        return interpret(jaxpr, [*consts, *inputs], self._apply, lambda x: _Value(x.val))

    def _apply(self, eqn: Any, operands: list[_Value]) -> Sequence[_Value]:
        name, params = eqn.primitive.name, eqn.params
        moves = any(x.degree or "y" in x.sources or x.array is None for x in operands)
        if name in CALLS and (moves or eqn.effects):
            return self.through(params[CALLS[name]], operands)
        if moves and name == "call_hi_primitive":
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
            simpler = jax.make_jaxpr(partial(eqn.primitive.to_lojax, **params))(*shapes)
            return self.through(simpler, operands)
        if moves and name == "cond":
            branches = [self.through(branch, operands[1:]) for branch in params["branches"]]
            return [_applied(lax.select_n, operands[0], *each) for each in zip(*branches)]
        if moves and name == "scan" and 0 < params["length"] <= _LONGEST_SCAN:
            return self._scan(eqn, operands)
        if eqn.effects or any(x.array is None for x in operands):
            return [_Value(None)] * len(eqn.outvars)
        if moves and all(_is_real(v.aval) for v in eqn.invars):
            self.found += _switches_of(eqn, operands)
        degree = _degree(name, [x.degree for x in operands])
        if name not in _RATIONAL and any("y" in x.sources for x in operands):
            marks = [_Value(None, 0, frozenset(["irrational"]))]
        else:
            marks = []
        return [
            _joined(array, degree * jnp.issubdtype(v.aval.dtype, jnp.inexact), operands + marks)
            for array, v in zip(bind(eqn, *(x.array for x in operands)), eqn.outvars)
        ]

    def _scan(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        fixed, carry, xs = scan_operands(eqn, operands)
        order, rows = -1 if eqn.params["reverse"] else 1, []
        for i in range(eqn.params["length"])[::order]:
            row = [_applied(partial(lax.index_in_dim, index=i, keepdims=False), x) for x in xs]
            results = self.through(eqn.params["jaxpr"], [*fixed, *carry, *row])
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        return [*carry, *(_applied(lambda *x: jnp.stack(x), *each) for each in zip(*rows[::order]))]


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


def _switches_of(eqn: Any, operands: list[_Value]) -> list[_Switch]:
    name, x = eqn.primitive.name, operands[0]
    if name in _COMPARISONS or name in ("max", "min"):
        return [_Switch(_applied(jnp.subtract, *operands), False, name in _COMPARISONS)]
    if name == "div" or (name == "integer_pow" and eqn.params["y"] < 0):
        return [_Switch(_applied(lambda x: x, operands[-1]), False, False, divides=True)]
    if name == "clamp":
        return [
            _Switch(_applied(jnp.subtract, operands[1], y), False, False) for y in operands[::2]
        ]
    if name in ("abs", "sign"):
        return [_Switch(x, False, name == "sign")]
    if name == "rem":
        # The remainder keeps its digits over many periods. Their count only tells them apart.
        degree = _degree("div", [each.degree for each in operands])
        phase = _applied(lambda a, b: jnp.fmod(a, b) / b, *operands)._replace(degree=degree)
        count = _applied(lambda a, b: jnp.round((a - jnp.fmod(a, b)) / b) + 0.5, *operands)
        return [_Switch(level, True, True) for level in (phase, count._replace(degree=degree))]
    if name == "round":
        return [_Switch(_applied(lambda x: x + 0.5, x), True, True)]
    truncates = name == "convert_element_type" and jnp.issubdtype(
        eqn.params["new_dtype"], jnp.integer
    )
    return [_Switch(x, True, True)] if truncates or name in _STEPPED else []
