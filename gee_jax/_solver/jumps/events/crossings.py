"""Crossings after which the solve goes on, from the same state or from a reset one."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import (
    Array,
    Arrays,
    added,
    count_up_to,
    look_up,
    scaled,
    select,
    zeros_like,
)
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.roundings import TYPICAL_ROUNDINGS
from gee_jax._solver.core.state import Piece, Point, Sample
from gee_jax._solver.jumps.events.departure import Restarted, values_after_crossing
from gee_jax._solver.jumps.events.location import AtEvent, locate_crossing
from gee_jax._solver.jumps.events.resets import fired_at, only, reset
from gee_jax._solver.jumps.events.roots import Root, root_function
from gee_jax._solver.jumps.events.values import (
    EventValues,
    crosses_zero,
    evaluate_events,
    is_on_zero,
)
from gee_jax._solver.steppers.protocol import Origin, SteppedSystem
from gee_jax._tracing.program import tangent


class CrossingRecord(NamedTuple):
    """What is saved of a crossing.

    Attributes:
        time: Its elapsed time.
        which: Which event function crossed. It is a float, so that an unused record can be NaN.
        at_event: The error of the time, and the state before any reset.
    """

    time: Array
    which: Array
    at_event: AtEvent


class CrossingCounts(NamedTuple):
    """The crossings so far.

    Attributes:
        counts: How often each event has occurred.
        pile_up_before: For each function, the time up to which a further crossing is a pile-up.
        doubt: The largest ratio of a crossing's error in time to its distance from an output.
    """

    counts: Array
    pile_up_before: Array
    doubt: Array

    @property
    def total(self) -> Array:
        """The number of crossings of all events."""
        return self.counts.sum(dtype=jnp.int32)


class Restart(NamedTuple):
    """The state from which the solve goes on after a crossing, f there, and the record."""

    state: Sample
    slope: Arrays
    record: CrossingRecord


def no_crossings(system: SteppedSystem) -> CrossingCounts:
    """The counts at t0."""
    return CrossingCounts(
        counts=jnp.zeros(len(system.events.options), jnp.int32),
        pile_up_before=jnp.full(len(system.events.owners), -jnp.inf, system.dtype),
        doubt=jnp.zeros((), system.dtype),
    )


def no_restart(system: SteppedSystem, state: Sample) -> Restart:
    """What stands in for a `Restart` after a step without a crossing."""
    zero, leaves = jnp.zeros((), system.dtype), zeros_like(list(system.model.state))
    at_event = AtEvent(zero, Sample(leaves, leaves))  # type: ignore[arg-type]
    return Restart(state, state.ys, CrossingRecord(zero, zero, at_event))


def would_end_solve(system: SteppedSystem, crossings: CrossingCounts | None) -> Array:
    """For each event function, whether its next crossing ends the solve."""
    events = system.events
    if crossings is None:
        return jnp.ones(len(events.owners), bool)
    terminal = np.array([event.terminal for event in events.options], np.int32)
    return (crossings.counts + 1 == terminal)[events.owners]


def piles_up(crossings: CrossingCounts, root: Root, time: Array) -> Array:
    """Whether a function crosses again so soon that its crossings cannot be told apart."""
    return ~root.was_pending & (time <= look_up(crossings.pile_up_before, root.which))


def restart_at_root(
    system: SteppedSystem, root: Root, problem: Problem[Any], interval: Interval, piece: Piece
) -> Restart:
    """Apply the event's reset, if it has one, to y and to ε.

    y + ε crosses later than y, by the error of the event's time. After a reset it is behind y by
    that much, and ε must include the motion in that time.
    """
    time, state, time_error, errors = locate_crossing(system, problem, piece, root)
    at_event = AtEvent(time_error, Sample(system.merge(state.ys), system.merge(errors)))
    instant, fired = interval._replace(start=time, size=0 * time), fired_at(system, root)
    resets, t = fired.any(), system.stage_time(problem, instant, 0)
    origin = Origin(problem, t, state.ys)
    if system.events.reset:
        # ε goes through the reset's derivative, since y + ε itself might take another branch.
        new = tangent(
            system.events.reset,
            lambda x: reset(system, problem, x[0], x[1], fired),
            (time, state.ys),
            (time_error, errors),
        )
        state = select(resets, Sample(*new), state)
    state, reused = system.stepper.start(system, problem, state, instant, origin)
    slope = reused[0] if reused else system.slope(problem, t, state.ys)
    lag = jnp.where(resets, -problem.direction * time_error, 0)
    state = state._replace(errors=added(state.errors, [scaled(lag, k) for k in slope]))
    return Restart(state, slope, CrossingRecord(time, root.which.astype(time.dtype), at_event))


def after_crossing(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    root: Root,
    before: EventValues,
    crossings: CrossingCounts,
    restart: Restart,
) -> tuple[EventValues, CrossingCounts]:
    """The event functions and the counts after a restart."""
    events, time = system.events, restart.record.time
    restarted = Restarted(
        time,
        restart.state.ys,
        restart.slope,
        system.split(restart.record.at_event.state.ys),
        restart.record.at_event.time_error,
    )
    values, pile_up_before = values_after_crossing(system, problem, piece, root, before, restarted)
    occurred = np.arange(len(events.options)) == of_function(events.owners, root.which)
    return values, CrossingCounts(
        crossings.counts + occurred.astype(jnp.int32),
        jnp.where(
            only(system, root.which) & ~root.was_pending, pile_up_before, crossings.pile_up_before
        ),
        jnp.maximum(crossings.doubt, _doubt(system, problem, root, crossings.total, restart)),
    )


def _doubt(
    system: SteppedSystem, problem: Problem[Any], root: Root, count: Array, restart: Restart
) -> Array:
    """The error of a crossing's time over its distance from t1, and for a reset any saved time."""
    (time, _, at_event), events = restart.record, system.events
    resets, distance = of_function(events.resets, root.which), problem.span - time
    if (table := problem.save_times) is not None:
        following = count_up_to(table, time)
        for slot in (jnp.maximum(following - 1, 0), following):
            apart = jnp.where(resets, abs(look_up(table, slot) - time), jnp.inf)
            distance = jnp.minimum(distance, apart)
    # Rounding moves each crossing a little, and these moves add up at random.
    noise = TYPICAL_ROUNDINGS * system.epsilon * time * jnp.sqrt(count.astype(time.dtype) + 1)
    # The root of a function of t alone is exact.
    y = system.split(at_event.state.ys)
    direction = [abs(x).astype(x.dtype) + k for x, k in zip(y, restart.slope)]
    _, by_y = tangent(
        events.function, partial(root_function, system, problem, root, time), y, direction
    )
    exact = root.was_pending | (by_y == 0)
    return jnp.where(exact, 0, (abs(at_event.time_error) + noise) / distance)


def doubt_at_the_end(
    system: SteppedSystem, problem: Problem[Any], end: Point, last: EventValues
) -> Array:
    """The largest ratio of an event function's error at t1 to its distance from zero."""
    values = evaluate_events(system, problem, end.time, end.state.ys)
    errors = abs(evaluate_events(system, problem, end.time, end.state.companion) - values)
    could_cross = crosses_zero(system, last.values, 0 * values) & ~is_on_zero(last.values)
    could_cross &= (errors > 0) & ~system.events.steady
    return jnp.where(could_cross, (errors + last.noise) / abs(values), 0).max()
