"""A loop compiled as one CPU kernel, for the JAX releases that dispatch small operations slowly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from gee_jax._engine.lanes import never
from gee_jax._engine.lanewise import PLAIN_PRIMITIVES
from gee_jax._engine.program import equations
from gee_jax._pytrees import structure_of

NEEDED = jax.__version_info__ < (0, 12)
# What XLA can put into a kernel. Anything else, such as a scatter, needs a library call.
_PRIMITIVES = PLAIN_PRIMITIVES | {"cond", "custom_jvp_call", "gather", "scan", "while"}
# From this size, so does a reduction.
_LIBRARY_REDUCTION = 4096


def _fits(jaxpr: core.Jaxpr) -> bool:
    return all(v.aval.size for v in (*jaxpr.constvars, *jaxpr.invars)) and all(  # type: ignore[attr-defined]
        eqn.primitive.name in _PRIMITIVES
        and not (
            eqn.primitive.name.startswith("reduce")
            and eqn.invars[0].aval.size >= _LIBRARY_REDUCTION
        )
        for eqn in equations(jaxpr)
    )


def as_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. It must not be differentiated, which could add an unused parameter."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def plain(consts: Any, leaves: Any) -> Any:
        return core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*leaves)

    def guarded(consts: Any, leaves: Any) -> Any:
        # XLA aborts on a kernel with an unused parameter. It cannot see that this test, which
        # reads them all, never holds.
        firsts = (a.ravel()[0].real.astype(jnp.float32) for a in [*consts, *leaves])
        return lax.cond(
            never(sum(firsts)),
            lambda: [jnp.zeros(a.shape, a.dtype) for a in closed.out_avals],
            lambda: plain(consts, leaves),
        )

    operands = (closed.consts, jax.tree.leaves(args))
    if not _fits(closed.jaxpr):
        return structure_of(shapes).unflatten(plain(*operands))
    # The barrier stops XLA from inlining constant arguments, which would leave them unused.
    results = jax.jit(guarded)(*lax.optimization_barrier(operands))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return structure_of(shapes).unflatten(results)
