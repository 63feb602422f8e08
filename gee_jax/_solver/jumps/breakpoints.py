"""The time that the next step must not pass: a pending event, an impulse, a switch or a stop."""

from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, with_derivative_of
from gee_jax._solver.core.problem import Breakpoint, Interval, Problem, Window
from gee_jax._solver.jumps.impulses import impulse_time
from gee_jax._solver.jumps.state import JumpState
from gee_jax._solver.jumps.stops import next_stop
from gee_jax._solver.jumps.switches import switch_time
from gee_jax._solver.steppers.protocol import SteppedSystem


def next_breakpoint(
    system: SteppedSystem, problem: Problem[Any], state: JumpState, now: Array
) -> Breakpoint | None:
    """The next breakpoint, or None for a model that never has one.

    If several jumps fall on one time, each ends a step of its own, which may have length zero. That
    way the time of each keeps its derivative.
    """
    stop = next_stop(problem, now)
    if not (state.next_impulse or state.next_switch or system.model.has_pending_events):
        return stop
    time = impulse_time(problem, state.next_impulse)
    if switch := state.next_switch:
        time = jnp.where(switch.time < time, switch_time(system, problem, switch), time)
    time = jnp.where(time < now, with_derivative_of(now, jnp.where(time < now, time, 0)), time)
    time = jnp.where(state.event_is_pending, now, time)
    if stop:
        time = jnp.where(time <= stop.time, time, stop.time)
    return Breakpoint(time, smooth_window(state, stop))


def smooth_window(state: JumpState, stop: Breakpoint | None) -> Window | None:
    """The true times between the last switch or stop and the next, where f is on one branch."""
    between_switches = state.next_switch and state.next_switch.window
    if stop is None or stop.window is None:
        return between_switches
    if between_switches is None:
        return stop.window
    low, high = stop.window
    return jnp.clip(low, *between_switches), jnp.clip(high, *between_switches)


def lands_on_switch(problem: Problem[Any], state: JumpState, end: Array) -> Array:
    """Whether a step to `end` takes f across its next switch. Impulses and events come first."""
    if state.next_switch is None:
        return jnp.array(False)
    no_impulse = impulse_time(problem, state.next_impulse) > end
    return (state.next_switch.time <= end) & no_impulse & ~state.event_is_pending


def touches_switch(problem: Problem[Any], state: JumpState, end: Array) -> Array | None:
    """Whether a step to `end` starts or ends on a switch; None for a model without switches."""
    if state.next_switch is None or state.last is None:
        return None
    return state.last.switch | lands_on_switch(problem, state, end)


def with_exact_length(problem: Problem[Any], state: JumpState, interval: Interval) -> Interval:
    """Add to a step's length what rounding took from the times of switches at its ends."""
    if (switch := state.next_switch) is None:
        return interval
    at_end = jnp.where(lands_on_switch(problem, state, interval.end), switch.remainder, 0)
    return interval._replace(size=interval.size + (at_end - switch.last_remainder))
