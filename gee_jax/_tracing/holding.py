"""f held on the branch that it takes at one time, while t goes on in all that is smooth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import CALLS, STEPWISE, Program, interpret


class _Value(NamedTuple):
    """A value at t, and at the held time if it depends on t and not on y."""

    now: Any
    held: Any = None
    reads_state: bool = False


def on_one_branch(f: Program, place: int) -> Program:
    """f with one more parameter, at this place among the solve's: the time that sets its branch."""
    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in f.jaxpr.in_avals
    ]

    def held(t: Any, *rest: Any) -> list[Any]:
        *rest, then = rest  # type: ignore[assignment]
        inputs = [_Value(x, reads_state=i < len(f.outputs)) for i, x in enumerate(rest)]
        return [x.now for x in _run(f.jaxpr, [_Value(t, then), *inputs])]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return Program(jax.make_jaxpr(held)(*shapes, shapes[0]), (*f.uses, place), object())


def _run(closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
    constants = map(_Value, getattr(closed, "consts", ()))
    jaxpr = getattr(closed, "jaxpr", closed)
    return interpret(jaxpr, [*constants, *inputs], _apply, lambda atom: _Value(atom.val))


def _apply(eqn: Any, operands: list[_Value]) -> list[_Value]:
    name, now = eqn.primitive.name, [x.now for x in operands]
    reads_state = any(x.reads_state for x in operands)
    reads_time = any(x.held is not None for x in operands)
    # A custom derivative by y must be kept.
    if name in CALLS and reads_time and not (reads_state and name.startswith("custom")):
        return _run(eqn.params[CALLS[name]], operands)
    if reads_state or not reads_time:
        return [_Value(x, reads_state=reads_state) for x in bind(eqn, *now)]
    then = [x.now if x.held is None else x.held for x in operands]
    results = bind(eqn, *then)
    return list(map(_Value, _continued(eqn, now, then, results), results))


def _continued(eqn: Any, now: list[Any], then: list[Any], results: list[Any]) -> list[Any]:
    """An operation's results at t, on the branch that gave these `results` at the held time."""
    name, dtypes = eqn.primitive.name, [v.aval.dtype for v in eqn.outvars]
    if name in STEPWISE or not any(jnp.issubdtype(x, jnp.inexact) for x in dtypes):
        return results
    if name in ("max", "min"):
        return [jnp.where(results[0] == then[0], now[0], now[1]).astype(dtypes[0])]
    if name == "abs" and not jnp.iscomplexobj(now[0]):
        return [jnp.where(then[0] < 0, -now[0], now[0])]
    if name == "rem":
        return [now[0] - now[1] * jnp.round((then[0] - results[0]) / then[1])]
    return bind(eqn, *now)
