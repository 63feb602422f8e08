"""A `vmap` that keeps the lanes last throughout.

`jax.vmap` moves the batch axis to the front at each concatenation, as in `jnp.roll`. The transposes
make a stencil four times slower on a CPU.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from gee_jax._engine.plan import Array
from gee_jax._engine.program import bind, interpret

# Operations on arrays alone, with no library call or function of their own behind them.
PLAIN_PRIMITIVES = frozenset(
    """abs acos add add_any and argmax asin atan atan2 broadcast_in_dim cbrt ceil clamp complex
    concatenate conj convert_element_type copy cos cosh div dynamic_slice dynamic_update_slice eq
    erf exp exp2 expm1 floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max
    min mul ne neg not or pad pow real reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rev round rsqrt select_n shift_right_arithmetic sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack""".split()  # noqa: SIM905
)

# An array, and whether it has a last axis of lanes.
Value = tuple[Any, bool]


def spread(value: Value, width: int) -> Array:
    """The array with an axis of lanes."""
    array, has_lanes = value
    return (
        array
        if has_lanes
        else jnp.broadcast_to(jnp.asarray(array)[..., None], (*jnp.shape(array), width))
    )


def run_lanewise(closed: core.ClosedJaxpr, inputs: list[Value], width: int) -> list[Value]:
    """Evaluate a program made of `PLAIN_PRIMITIVES`."""
    return interpret(closed, inputs, partial(_apply, width=width), lambda array: (array, False))


def _apply(eqn: Any, values: list[Value], width: int) -> list[Value]:
    if eqn.primitive.name == "jit":
        return run_lanewise(eqn.params["jaxpr"], values, width)
    has_lanes = any(flag for _, flag in values)
    if has_lanes and eqn.primitive.name == "concatenate":
        return [
            (lax.concatenate([spread(v, width) for v in values], eqn.params["dimension"]), True)
        ]
    run: Any = partial(bind, eqn)
    if has_lanes:
        run = jax.vmap(run, [-1 if flag else None for _, flag in values], -1)
    return [(result, has_lanes) for result in run(*(array for array, _ in values))]
