"""A tile of which only some lanes step at a time, so that none waits for a slower one.

All lanes open and close a pass together. In between, a narrow window of them takes steps. Once its
ended lanes have idled as long as an exchange takes, they make way for lanes that have not begun.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Tree
from gee_jax._backends.xla.tile import TIME_LOOP, Tile, take


class _Exchanging(NamedTuple):
    """The loop over exchanges.

    Attributes:
        state: That of all lanes.
        rows: The lane in each place of the window. A place is empty if its lane does not exist.
        admitted: How many lanes have been given a place so far.
        unchecked: How many steps have been taken since the last check for Ctrl-C.
    """

    state: Any
    rows: Array
    admitted: Array
    unchecked: Array


class _Stepping(NamedTuple):
    """The loop over steps between two exchanges.

    Attributes:
        state: That of the lanes in the window.
        idle, idled: How many places are idle, and the sum of that number over the steps so far.
        unchecked: As in `_Exchanging`.
    """

    state: Any
    idle: Array
    idled: Array
    unchecked: Array


@dataclasses.dataclass(frozen=True)
class Pool(Tile):
    """`window` of the `width` lanes step together. An exchange costs `exchange_cost` steps."""

    window: int = 2
    exchange_cost: float = 1.0

    @jax.named_scope(TIME_LOOP)
    def run_to_end(
        self, running: Any, step: Any, inputs: Any, state: Tree, length: int | None
    ) -> Tree:
        def unfinished(loop: _Exchanging) -> Array:
            return loop.rows.min() < self.width

        # As in `time_loop`, the check stands outside the loops that XLA can make one function of.
        def until_check(loop: _Exchanging) -> _Exchanging:
            return lax.while_loop(
                lambda loop: unfinished(loop) & (loop.unchecked < self.unchecked_steps),
                lambda loop: self._after_exchange(running, step, inputs, loop),
                loop._replace(unchecked=jnp.int32(0)),
            )

        checked, rows = self.checked or (lambda x: x), jnp.arange(self.window, dtype=jnp.int32)
        first = _Exchanging(state, rows, jnp.int32(self.window), jnp.int32(0))
        return lax.while_loop(lambda loop: checked(unfinished(loop)), until_check, first).state

    def _after_exchange(
        self, running: Any, step: Any, inputs: Any, old: _Exchanging
    ) -> _Exchanging:
        """Step the lanes in the window for a while, and then fill its idle places."""
        window = Tile(self.cpu, self.splits_state, width=self.window)
        inputs, state = take((inputs, old.state), old.rows)
        patience = round(self.exchange_cost * self.window)

        def is_idle(state: Any) -> Array:
            return ~running(state) | (old.rows >= self.width)

        def going(loop: _Stepping) -> Array:
            keeps_places = (old.admitted >= self.width) | (loop.idled + loop.idle <= patience)
            keeps_places &= loop.idle < self.window
            return keeps_places & (loop.unchecked < self.unchecked_steps)

        def advanced(loop: _Stepping) -> _Stepping:
            state = step(window, inputs, loop.state)
            idle = is_idle(state).sum(dtype=jnp.int32)
            return _Stepping(state, idle, loop.idled + loop.idle, loop.unchecked + 1)

        start = _Stepping(state, is_idle(state).sum(dtype=jnp.int32), jnp.int32(0), old.unchecked)
        state, count, _, unchecked = lax.while_loop(going, advanced, start)
        idle = is_idle(state)
        rows = jnp.where(idle, old.admitted + jnp.cumsum(idle, dtype=jnp.int32) - 1, old.rows)
        state = jax.tree.map(
            lambda whole, part: whole.at[old.rows].set(part, mode="drop", unique_indices=True),
            old.state,
            state,
        )
        return _Exchanging(state, rows, jnp.minimum(old.admitted + count, self.width), unchecked)
