"""What a run remembers about its jumps."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Cursor, Point
from gee_jax._solver.jumps import impulses, switches
from gee_jax._solver.jumps.events.crossings import CrossingCounts, no_crossings
from gee_jax._solver.jumps.events.roots import Root, no_root
from gee_jax._solver.jumps.events.values import EventValues, initial_event_values
from gee_jax._solver.steppers.protocol import SteppedSystem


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
    next_switch: switches.Switch | None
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
        pending = self.event_values and self.event_values.pending
        return jnp.array(False) if pending is None else pending.any()

    @property
    def state_just_jumped(self) -> Array | bool:
        """Whether the last attempt ended with a crossing or an impulse."""
        return self.last is not None and self.last.impulse | self.last.crossing

    def settled_time(self, now: Array) -> Array:
        """The latest time at which no jump can change the state any more."""
        return now if self.settled_until is None else self.settled_until


def init_jumps(system: SteppedSystem, problem: Problem[Any], point: Point) -> JumpState:
    """The state at t0."""
    model, no, zero = system.model, jnp.array(False), point.time
    root = no_root(zero) if model.events else None
    return JumpState(
        event_values=initial_event_values(system, problem, point) if model.events else None,
        crossings=no_crossings(system) if model.max_crossings else None,
        next_impulse=problem.impulses and impulses.first_impulse(problem.impulses),
        next_switch=switches.first_switch(system, problem) if model.switches else None,
        last=Jump(root, no, no, no, no) if model.has_jumps else None,
        settled_until=zero if model.has_jumps and problem.save_times is not None else None,
    )
