"""How a plan is laid out for a platform. Nothing here changes a result beyond rounding."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import kernel, lanes
from gee_jax._engine.plan import Array, Inputs, Plan, blank_outputs

# States up to this size get one array a component, so that f's indexing and stacking vanish.
_SPLIT_SIZE = 6
_TILE_BYTES = 512
_CACHE_BYTES = 10_000
_TILES_A_BLOCK = 64
_BLOCK_BYTES = {"cpu": 1 << 25, "accelerator": 1 << 30}
# Shared parameters of this size mean matrix products, which gain from many lanes.
_MATRIX_SIZE = 1024
_MATRIX_WIDTH = 256
_KERNEL_SIZE = 2048


class Target(NamedTuple):
    """Where a program will run, and whether JAX will differentiate its loops forwards."""

    cpu: bool
    differentiated: bool = False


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
        return x / lax.select(lanes.never(x), lax.full_like(x, 2), lax.full_like(x, 1))

    def kernel(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`, as one compiled kernel where that pays."""
        return kernel.as_kernel(function, *args) if self.kernels else function(*args)


def bytes_of(tree: Any) -> int:
    """The memory that arrays of these shapes take."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def tune(plan: Plan, inputs: Inputs, size: int, target: Target) -> Tuning:
    """The layout for `size` trajectories."""
    cpu = target.cpu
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
        kernels=cpu and kernel.NEEDED and not target.differentiated and components <= _KERNEL_SIZE,
    )
