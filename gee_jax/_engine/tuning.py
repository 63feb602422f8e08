"""How a plan is laid out for a platform. Nothing here changes a result beyond rounding."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from gee_jax._engine.plan import Array, Inputs, Plan, blank_outputs
from gee_jax._pytrees import structure_of

# States up to this size get one array a component, so that f's indexing and stacking vanish.
_SPLIT_SIZE = 6
_TILE_BYTES = 512
_CACHE_BYTES = 10_000
_TILES_A_BLOCK = 64
_BLOCK_BYTES = {"cpu": 1 << 25, "accelerator": 1 << 30}
# Shared parameters of this size mean matrix products, which gain from many lanes.
_MATRIX_SIZE = 1024
_MATRIX_WIDTH = 256
_KERNEL_SIZE = 4096
# What XLA's CPU compiler can put into a single kernel with a loop.
_KERNEL_PRIMITIVES = frozenset(
    """abs acos add add_any and asin atan atan2 broadcast_in_dim cbrt ceil clamp complex concatenate
    conj convert_element_type copy cos cosh custom_jvp_call div dynamic_slice eq erf exp exp2 expm1
    floor ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    or pad pow real reduce_max reduce_min reduce_sum rem reshape rev round rsqrt select_n sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack""".split()  # noqa: SIM905
)


class Tuning(NamedTuple):
    """`width` lanes run at once, and are refilled from a block of `block` trajectories."""

    cpu: bool
    split: bool
    width: int
    block: int
    kernels: bool

    def fence(self, x: Array) -> Array:
        """x, computed once.

        XLA's CPU fusion repeats cheap operations in each of their consumers, which costs O(s²)
        evaluations of f a step. It does not repeat a division, and LLVM then removes this one.
        """
        if not self.cpu:
            return x
        if jnp.iscomplexobj(x):
            return lax.optimization_barrier(x)
        return x / lax.select(_never(x), lax.full_like(x, 2), lax.full_like(x, 1))

    def kernel(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)` as one compiled kernel, where dispatch would cost more than the work."""
        if not self.kernels:
            return function(*args)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        def body(consts: Any, leaves: Any) -> Any:
            # XLA aborts on a kernel with an unused parameter. It cannot see that this test, which
            # reads them all, never holds.
            firsts = (a.ravel()[0].real.astype(jnp.float32) for a in [*consts, *leaves] if a.size)
            return lax.cond(
                _never(sum(firsts)),
                lambda: [jnp.zeros(a.shape, a.dtype) for a in closed.out_avals],
                lambda: core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*leaves),
            )

        # The barrier stops XLA from inlining constant arguments, which would leave them unused.
        results = jax.jit(body)(*lax.optimization_barrier((closed.consts, jax.tree.leaves(args))))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return structure_of(shapes).unflatten(results)


def _never(x: Any) -> Array:
    return lax.abs(lax.stop_gradient(x)) < lax.full_like(x, -1)


def bytes_of(tree: Any) -> int:
    """The memory that arrays of these shapes take."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def tune(plan: Plan, inputs: Inputs, size: int, platform: str) -> Tuning:
    """The layout for `size` trajectories."""
    cpu = platform == "cpu"
    components = sum(math.prod(leaf.shape) for leaf in plan.state)
    state_bytes = bytes_of(plan.state)
    programs = [program for program in (plan.f, plan.event, plan.save_fn) if program]
    primitives = frozenset().union(*(program.primitives for program in programs))
    shared = [p.size for p in inputs.setting.params if len(p) == 1]
    matrices = "dot_general" in primitives and sum(shared) >= _MATRIX_SIZE
    if not cpu:
        working_set = state_bytes * 4 * plan.method.stages
        width = _BLOCK_BYTES["accelerator"] // working_set
    elif matrices:
        width = _MATRIX_WIDTH
    else:
        width = min(_TILE_BYTES // plan.time_dtype.itemsize, _CACHE_BYTES // state_bytes)
        # Too few lanes to fill a vector: it is better to vectorise over the components.
        width = width // 8 * 8 or 1
    per_trajectory = bytes_of(jax.eval_shape(lambda: blank_outputs(plan, 1))) + 4 * state_bytes
    room = max(_BLOCK_BYTES["cpu" if cpu else "accelerator"] // per_trajectory, 1)
    width = max(min(width, size, room), 1)
    uneven = plan.adaptive or plan.event or len(inputs.setting.control.n) > 1
    block = width
    if uneven and cpu and width > 1:
        blocks = math.ceil(size / min(width * _TILES_A_BLOCK, room))
        block = max(math.ceil(size / blocks), width)
    return Tuning(
        cpu=cpu,
        split=components <= _SPLIT_SIZE and not matrices,
        width=width,
        block=block,
        kernels=cpu and components <= _KERNEL_SIZE and primitives <= _KERNEL_PRIMITIVES,
    )
