"""The solver's `Lanes` for XLA: one trajectory, or a leading axis of every array."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Tree, select, zeros_like
from gee_jax._backends.one_lane import OneLane
from gee_jax._backends.xla import packing
from gee_jax._tracing.products import with_real_products, with_sliced_stencils
from gee_jax._tracing.program import Program
from gee_jax._tracing.vectorising import vectorised

# Names the loops over steps in a compiled program, and in a profile.
TIME_LOOP = "gee_time_loop"
# Narrower tiles do not fill a GPU, so XLA leaves each thread one lane.
_VECTORISED_WIDTH = 1 << 15
# A loop over the stages passes over all slopes at each of them. From this many operations in f,
# that costs little, and compiling f for each stage would take many seconds.
_LONG_PROGRAM = 100


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Under `vmap` its result is one for all, so that a `cond` on it stays a branch."""
    return flag


_in_any_lane.def_vmap(lambda size, batched, flags: (flags.any(), False))


@dataclasses.dataclass(frozen=True)
class Single(OneLane):
    """One trajectory at a time.

    Attributes:
        checked: Takes a loop's condition and returns it, unless the user has interrupted.
        unchecked_steps: How many steps may pass between two such checks.
    """

    cpu: bool = True
    splits_state: bool = False
    checked: Callable[[Array], Array] | None = None
    unchecked_steps: int = 1
    width: int = 1

    @property
    def unrolls_matrices(self) -> bool:
        return self.splits_state

    def prepared(self, program: Program) -> Program:
        """On a CPU, XLA is slow on many single numbers, complex products and small filters."""
        if self.splits_state:
            return program
        if not self.cpu:
            return super().prepared(program)
        return with_sliced_stencils(with_real_products(vectorised(program)))

    def loops_over_stages(self, f: Program) -> bool:
        return not self.splits_state and len(self.prepared(f).moving) >= _LONG_PROGRAM

    def computed_once(self, value: Array) -> Array:
        """A fence against XLA's CPU fusion.

        That repeats cheap operations in each of their consumers, which costs O(s²) evaluations of f
        a step. It does not repeat a division, and LLVM then removes this one by 1.
        """
        if not self.cpu:
            return value
        if jnp.iscomplexobj(value):
            return lax.optimization_barrier(value)
        never = lax.abs(lax.stop_gradient(value)) < lax.full_like(value, -1)
        return value / lax.select(never, lax.full_like(value, 2), lax.full_like(value, 1))

    def unfused(self, value: Array) -> Array:
        """Fused into a stencil, an entry is computed again for each neighbour that reads it. And
        XLA hands a long reduction to a library, which is slow on whatever is fused into it.
        """
        return lax.optimization_barrier(value) if self.cpu and not self.splits_state else value

    def after(self, earlier: Any, value: Tree) -> tuple[Any, Tree]:
        """If a GPU's kernel overwrites an array that a later one reads, XLA first copies it."""
        return (earlier, value) if self.cpu else lax.optimization_barrier((earlier, value))

    @jax.named_scope(TIME_LOOP)
    def time_loop(self, going: Any, step: Any, state: Tree, length: int | None = None) -> Tree:
        if length and not self.cpu:
            # With a static trip count, an accelerator never waits for the host to test a condition.
            return lax.scan(lambda state, _: (step(state), None), state, length=length)[0]
        if (checked := self.checked) is None:
            return lax.while_loop(going, step, state)

        # XLA compiles a small loop into one function, but not if it holds the check.
        def some_steps(state: Tree) -> Tree:
            return lax.while_loop(
                lambda loop: going(loop[0]) & (loop[1] < self.unchecked_steps),
                lambda loop: (step(loop[0]), loop[1] + 1),
                (state, jnp.int32(0)),
            )[0]

        return lax.while_loop(lambda state: checked(going(state)), some_steps, state)


class Tile(Single):
    """`width` lanes. An array that they all share has a leading axis of 1."""

    def map(self, function: Any) -> Any:
        def all_lanes(*arguments: Any) -> Any:
            axes = jax.tree.map(lambda a: None if len(a) == 1 else 0, arguments)
            arguments = jax.tree.map(lambda a: a.squeeze(0) if len(a) == 1 else a, arguments)
            return jax.vmap(function, axes, axis_size=self.width)(*arguments)

        return all_lanes

    def any(self, flags: Array) -> Array:
        return flags.any()

    def max(self, counts: Array) -> Array:
        return counts.max()

    def vote(self, flag: Array) -> Array:
        return _in_any_lane(flag)

    def packed(self, tree: Any) -> Any:
        return tree if self.cpu else packing.pack(tree, self.width)

    def unpacked(self, packed: Any, like: Tree) -> Tree:
        return packed if self.cpu else packing.unpack(packed, like)

    def pull(self, function: Any, live: Array, varied: Tree, known: Any, cotangent: Any) -> Tree:
        """Lanes that are not live may hold NaN, and 0·NaN must reach no sum.

        Their own cotangents are masked. If lanes share an input, they compute on a live lane's
        values, so that its cotangent can be summed inside f's matrix products.
        """
        if any(len(a) < self.width for a in jax.tree.leaves(varied)):
            donors = jnp.where(live, jnp.arange(self.width), jnp.argmax(live))
            varied, known = take((varied, known), donors)
            cotangent = self.map(select)(live, cotangent, zeros_like(cotangent))
        cotangent = jax.tree.map(lambda a: widened(a, self.width), cotangent)
        (found,) = jax.vjp(lambda x: self.map(function)(x, known), varied)[1](cotangent)

        def masked(a: Array) -> Array:
            mask = lax.broadcast_in_dim(live, a.shape, [0]) if len(a) == self.width else live.any()
            return jnp.where(mask, a, 0)

        return jax.tree.map(masked, found)


def unvectorised(width: int) -> int:
    """A width for a GPU. On a large even one, XLA gives a thread four lanes, and a step spills."""
    return width | (width >= _VECTORISED_WIDTH)


def widened(array: Array, width: int) -> Array:
    """The array with a row for each lane."""
    return jnp.broadcast_to(array, (width, *array.shape[1:]))


def take(tree: Tree, rows: Array) -> Tree:
    """These rows of each array that is not shared."""
    return jax.tree.map(lambda a: a if len(a) == 1 else jnp.take(a, rows, 0, mode="clip"), tree)
