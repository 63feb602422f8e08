"""The solver's `Lanes` where a value is that of one trajectory."""

from functools import partial
from typing import Any

import jax
from jax import lax

from gee_jax._arrays import Array, Tree, select, zeros_like
from gee_jax._tracing.program import Program
from gee_jax._tracing.vectorising import vectorised_if_long


class OneLane:
    """A lane with no others beside it, and no use for hints."""

    splits_state = False
    cpu = True

    @property
    def unrolls_matrices(self) -> bool:
        return True

    @property
    def waits_for_host(self) -> bool:
        return not self.cpu

    @property
    def state_is_cheap(self) -> bool:
        return self.cpu

    def prepared(self, program: Program) -> Program:
        return vectorised_if_long(program)

    def loops_over_stages(self, f: Program) -> bool:
        return False

    def map(self, function: Any) -> Any:
        return function

    def any(self, flags: Array) -> Array:
        return flags

    def vote(self, flag: Array) -> Array:
        return self.any(flag)

    def max(self, counts: Array) -> Array:
        return counts

    def computed_once(self, value: Array) -> Array:
        return value

    def unfused(self, value: Array) -> Array:
        return value

    def after(self, earlier: Any, value: Tree) -> tuple[Any, Tree]:
        return earlier, value

    def parked(self, tree: Tree) -> Tree:
        return tree

    def packed(self, tree: Any) -> Any:
        return tree

    def unpacked(self, packed: Any, like: Tree) -> Tree:
        return packed

    def pull(self, function: Any, live: Array, varied: Tree, known: Any, cotangent: Any) -> Tree:
        (found,) = jax.vjp(lambda x: function(x, known), varied)[1](cotangent)
        return select(live, found, zeros_like(found))

    def run_to_end(
        self, running: Any, step: Any, inputs: Any, state: Tree, length: int | None
    ) -> Tree:
        return self.time_loop(
            lambda state: self.any(running(state)), partial(step, self, inputs), state, length
        )

    def time_loop(self, going: Any, step: Any, state: Tree, length: int | None = None) -> Tree:
        return lax.while_loop(going, step, state)
