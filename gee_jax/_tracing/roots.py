"""Roots whose derivative at zero is zero, and not infinite.

An amount that is exactly 0 until its first dose has a derivative of 0 until then. Its root has one
too, but the chain rule would give infinity times zero, which is NaN.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from gee_jax._arrays import Array
from gee_jax._tracing.program import ROOTS, Program
from gee_jax._tracing.rewriting import rewritten


def with_flat_roots(program: Program) -> Program:
    """The program with such derivatives for its roots and powers of what depends on t or y."""
    return rewritten(program, _is_real_root, _with_flat_derivative)


def _with_flat_derivative(eqn: Any, operands: list[Any]) -> Sequence[Any]:
    aval = eqn.outvars[0].aval
    same = (jnp.broadcast_to(jnp.asarray(x, aval.dtype), aval.shape) for x in operands)
    return [_FLAT[eqn.primitive.name](*same)]


def _is_real_root(eqn: Any) -> bool:
    return eqn.primitive.name in ROOTS and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)


@jax.custom_jvp
def _power(x: Array, p: Array) -> Array:
    return lax.pow(x, p)


@partial(_power.defjvp, symbolic_zeros=True)
def _power_derivative(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    (x, p), (dx, dp), terms = inputs, tangents, []
    result = _power(x, p)
    if not isinstance(dx, SymbolicZero):
        flat = (x == 0) & (p < 1)
        terms.append(dx * jnp.where(flat, 0, p * _power(jnp.where(flat, 1, x), p - 1)))
    if not isinstance(dp, SymbolicZero):
        terms.append(dp * (result * jnp.log(jnp.where(x == 0, 1, x))))
    return result, sum(terms[1:], terms[0])


def _flat_root(root: Any, degree: int) -> Any:
    def slope(result: Array) -> Array:
        safe = jnp.where(result == 0, 1, result)
        return jnp.where(result == 0, 0, (1 / degree) / safe ** (degree - 1))

    flat: Any = jax.custom_jvp(lambda x: root(x))
    flat.defjvps(lambda dx, result, _: dx * slope(result))
    return flat


_FLAT = {"pow": _power, "sqrt": _flat_root(lax.sqrt, 2), "cbrt": _flat_root(lax.cbrt, 3)}
