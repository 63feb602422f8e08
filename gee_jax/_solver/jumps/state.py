"""What a run remembers about its jumps."""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._solver.core.state import Cursor
from gee_jax._solver.jumps.events.crossings import CrossingCounts
from gee_jax._solver.jumps.events.roots import Root
from gee_jax._solver.jumps.events.values import EventValues
from gee_jax._solver.jumps.switch_search import Switch


class Jump(NamedTuple):
    """What happened at the end of one attempt.

    Attributes:
        root: The root of an event function within the step, if the model has events.
        crossing: Whether the solve goes on from that root.
        impulse, switch, stop: Whether the step ended on one of these.
    """

    root: Root | None
    crossing: Array
    impulse: Array
    switch: Array
    stop: Array

    @property
    def any(self) -> Array:
        """Whether y or f may have jumped."""
        return self.crossing | self.impulse | self.switch | self.stop


class JumpState(NamedTuple):
    """The state of each kind of jump. A field is None if the model has no use for it.

    Attributes:
        event_values: The values of the event functions.
        crossings: The crossings so far, if the solve can go on after one.
        next_impulse, next_switch: The next of each of these.
        last: What happened at the end of the last attempt.
        settled_until: The latest time at which the state is final. It lies just before the current
            time while a jump has changed the state there, or is about to.
    """

    event_values: EventValues | None
    crossings: CrossingCounts | None
    next_impulse: Cursor | None
    next_switch: Switch | None
    last: Jump | None
    settled_until: Array | None

    @property
    def crossing_count(self) -> Array:
        """How many crossings the solve has gone on from."""
        return self.crossings.total if self.crossings else jnp.int32(0)

    @property
    def event_functions(self) -> Array:
        """The value of each event function at the current time."""
        assert self.event_values is not None
        return self.event_values.values

    @property
    def event_is_pending(self) -> Array:
        """Whether an event must occur before the time moves on."""
        return self.event_values.any_pending if self.event_values else jnp.array(False)

    @property
    def state_just_jumped(self) -> Array | bool:
        """Whether the last attempt ended with a crossing or an impulse."""
        return self.last is not None and self.last.impulse | self.last.crossing

    def settled_time(self, now: Array) -> Array:
        """The latest time at which no jump can change the state any more."""
        return now if self.settled_until is None else self.settled_until
