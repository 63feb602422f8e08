"""What happens at the end of an accepted step. This is the one order of things at an instant.

1. Events whose functions have reached zero occur: first those that are only recorded, then the
   others in the order given, until one ends the solve. A crossing within the step cuts it short,
   and whatever lay at the step's end is met again later.
2. Impulses take place, in the order of their numbers.
3. f passes on to its next branch.
4. Rest is tested.
5. Values are saved. At t0 and t1 all of this happens as it does anywhere else.

After each jump, the state returns to the algebraic equations. If an impulse or a switch has taken
an event function across zero, that event occurs before anything else does.

A landing does one of these things. Each further one gets a step that does not move the time, so
that its own time keeps its derivative.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Case, look_up, select, with_derivative_of
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Piece, Point, Sample
from gee_jax._solver.jumps import breakpoints, impulses, stops, switches
from gee_jax._solver.jumps.events import crossings
from gee_jax._solver.jumps.events.crossings import CrossingRecord, Restart
from gee_jax._solver.jumps.events.resets import fired_at, reset
from gee_jax._solver.jumps.events.roots import first_root, no_root
from gee_jax._solver.jumps.events.search import SearchResult, search_step
from gee_jax._solver.jumps.events.ties import with_tie
from gee_jax._solver.jumps.events.values import (
    event_resolution,
    initial_event_values,
    values_after_jump,
    with_holds_tested,
    with_rest_tested,
)
from gee_jax._solver.jumps.projection import only_where, projected
from gee_jax._solver.jumps.state import Jump, JumpState
from gee_jax._solver.steppers.algebraic import has_no_solution
from gee_jax._solver.steppers.protocol import Origin, SteppedSystem
from gee_jax._status import Code


class Landing(NamedTuple):
    """The outcome of a step and of the jump at its end. It counts only if the step was accepted.

    Attributes:
        point: Where the next step starts.
        state: The state of the jumps there.
        search: What the search for events found within the step, if the model has events.
        record: The crossing from which the solve goes on, if the model can have one.
        settled: False if another step must start from this time, even if the time is t1.
    """

    point: Point
    state: JumpState
    search: SearchResult | None = None
    record: CrossingRecord | None = None
    settled: Array | bool = True

    @property
    def jump(self) -> Jump | None:
        """What happened at the end of the step; None for a model without jumps."""
        return self.state.last


def init_jumps(system: SteppedSystem, problem: Problem[Any], point: Point) -> JumpState:
    """The state at t0."""
    model, no, zero = system.model, jnp.array(False), point.time
    root = no_root(system, zero) if model.events else None
    state = JumpState(
        event_values=None,
        crossings=crossings.no_crossings(system) if model.max_crossings else None,
        next_impulse=problem.impulses and impulses.first_impulse(problem.impulses),
        next_switch=switches.first_switch(system, problem) if model.switches else None,
        last=Jump(root, no, no, no, no) if model.has_jumps else None,
        settled_until=zero if model.has_jumps and problem.save_times is not None else None,
    )
    if not model.events:
        return state
    values = initial_event_values(
        system, breakpoints.on_branch(system, problem, state, zero), point
    )
    values = with_rest_tested(system, values, ~breakpoints.has_more_at(problem, state, zero))
    return state._replace(event_values=values)


def land(
    system: SteppedSystem,
    problem: Problem[Any],
    before: JumpState,
    interval: Interval,
    piece: Piece,
    point: Point,
    accepted: Array,
) -> tuple[Landing, list[Case]]:
    """Finish a step that reached `point`. Also returns the ways in which this may end the run."""
    # Decisions have no derivatives. Only `apply_jump` is differentiated.
    constants, before, constant_piece = lax.stop_gradient((problem, before, piece))
    search, after = None, before
    if before.event_values:
        terminal = crossings.would_end_solve(system, before.crossings)
        values = with_holds_tested(system, constants, constant_piece, before.event_values)
        search = search_step(system, constants, constant_piece, values, accepted, terminal)
        after = after._replace(event_values=search.reached)
    if not system.model.has_jumps:
        return Landing(point, after, search), [(search.crossed, Code.EVENT)] if search else []

    jump = _choose_jump(system, constants, before, constant_piece, search, accepted)
    after = _schedule_next(system, constants, after._replace(last=jump))
    point, restart = apply_jump(system, problem, before, after, interval, piece, point)
    constant_point, constant_restart = lax.stop_gradient((point, restart))
    after = _update_events(
        system, constants, after, constant_piece, constant_point, constant_restart
    )

    time = constant_point.time
    unsettled = jump.crossing | jump.impulse | jump.switch
    unsettled |= impulses.impulse_time(constants, after.next_impulse) <= time
    endings = _failures(system, before, jump, constant_point, accepted)
    if search:
        unsettled |= after.event_is_pending
        unsettled &= jump.crossing | ~search.crossed
        endings.append((search.crossed & ~jump.crossing, Code.EVENT))
    if after.settled_until is not None:
        info = jnp.finfo(time.dtype)
        just_before = time * (1 - info.eps) - info.tiny
        if search:
            # A saved time that a crossing misses only by rounding lies on it.
            just_before -= jnp.where(jump.crossing, event_resolution(system, constants, time), 0)
        after = after._replace(settled_until=jnp.where(unsettled, just_before, time))
    return Landing(point, after, search, restart and restart.record, ~unsettled), endings


def after_attempt(
    before: JumpState, landing: Landing, running: Array, accepted: Array
) -> JumpState:
    """The state after an attempt. A rejected one changes only `last`, as it ended in no jump."""
    last = select(running, landing.jump, before.last)
    return select(accepted, landing.state, before)._replace(last=last)


def _choose_jump(
    system: SteppedSystem,
    problem: Problem[Any],
    state: JumpState,
    piece: Piece,
    search: SearchResult | None,
    accepted: Array,
) -> Jump:
    """Decide what happens, in the order given at the top of this file."""
    root, goes_on, reaches_end = None, jnp.array(False), accepted
    if search:
        terminal = crossings.would_end_solve(system, state.crossings)
        bracket = search.reached
        root = first_root(
            system, problem, piece, bracket, search.crossed, terminal, search.crossing
        )
        if root.tie:
            tied = partial(with_tie, system, problem, piece, bracket, terminal, root)
            root = select(root.happened, system.if_any(root.happened, tied, root), root)
        goes_on = root.happened & ~look_up(terminal, root.which)
        reaches_end = accepted & ~search.crossed
    return Jump(
        root,
        crossing=goes_on,
        impulse=reaches_end & (impulses.impulse_time(problem, state.next_impulse) <= piece.end),
        switch=reaches_end & breakpoints.lands_on_switch(problem, state, piece.end),
        stop=reaches_end & stops.lands_on_stop(problem, piece.start, piece.end),
    )


def _schedule_next(system: SteppedSystem, problem: Problem[Any], state: JumpState) -> JumpState:
    """Move on to the next impulse or switch, if the last attempt has landed on one."""
    jump, impulse, switch = state.last, state.next_impulse, state.next_switch
    assert jump is not None
    if switch:
        switch = switches.switch_after(system, problem, switch, jump.switch)
    if impulse and problem.impulses:
        impulse = impulses.impulse_after(problem.impulses, impulse, jump.impulse)
    return state._replace(next_impulse=impulse, next_switch=switch)


def apply_jump(
    system: SteppedSystem,
    problem: Problem[Any],
    before: JumpState,
    after: JumpState,
    interval: Interval,
    piece: Piece,
    point: Point,
) -> tuple[Point, Restart | None]:
    """Carry out the jump in `after.last`, for a step that would otherwise end at `point`.

    This is all of a landing that is differentiated. The second result describes a crossing.
    """
    if (jump := after.last) is None:
        return point, None
    restart = None
    if system.model.max_crossings and jump.root:
        restart = only_where(
            system,
            jump.crossing,
            partial(crossings.restart_at_root, system, jump.root),
            (problem, interval, piece),
            otherwise=crossings.no_restart(system, point.state),
        )
        time = jnp.where(jump.crossing, restart.record.time, point.time)
        point = point._replace(time=time, state=restart.state)
    return _after_impulse_and_projection(system, problem, before, after, interval, point), restart


def jump_at_fixed_time(
    system: SteppedSystem,
    problem: Problem[Any],
    before: JumpState,
    landing: Landing,
    interval: Interval,
    point: Point,
) -> Sample:
    """The state after a landing's jump as a function of the state at `point`, the step's end.

    Unlike `apply_jump`, it takes no account of how a change of the state would move a crossing.
    """
    jump, events = landing.jump, system.model.events
    assert jump is not None
    if events and events.reset and jump.root:
        fired = fired_at(system, jump.root)
        resets = jump.crossing & fired.any()
        ys = reset(system, problem, landing.point.time, point.state.ys, fired)
        point = point._replace(state=select(resets, point.state._replace(ys=ys), point.state))
    if problem.mass and system.model.max_crossings:
        # The derivative must meet the algebraic equations where the next step starts.
        state = jax.tree.map(with_derivative_of, landing.point.state, point.state)
        at_root = point._replace(time=landing.point.time, state=state)
        point = select(jump.crossing, at_root, point)
    return _after_impulse_and_projection(
        system, problem, before, landing.state, interval, point
    ).state


def _after_impulse_and_projection(
    system: SteppedSystem,
    problem: Problem[Any],
    before: JumpState,
    after: JumpState,
    interval: Interval,
    point: Point,
) -> Point:
    """Apply any impulse, and then return to the algebraic equations if anything has jumped."""
    jump, old = after.last, point.state.ys
    assert jump is not None

    def project(problem: Problem[Any], time: Array, state: Sample) -> Any:
        t = system.stage_time(problem, interval._replace(start=time, size=0 * time), 0)
        window = breakpoints.smooth_window(after, stops.next_stop(problem, time))
        onward = breakpoints.on_branch(system, problem, after, time)
        return tuple(projected(system, onward, time, window, state, Origin(problem, t, old)))

    if before.next_impulse:
        apply = partial(impulses.apply_impulse, system, before.next_impulse)
        inputs = (problem, point.time, point.state)
        point = point._replace(state=only_where(system, jump.impulse, apply, inputs, point.state))
    if problem.mass:
        inputs, unchanged = (problem, point.time, point.state), (point.state, point.reused)
        state, reused = only_where(system, jump.any, project, inputs, unchanged)
        point = point._replace(state=state, reused=reused)
    return point


def _update_events(
    system: SteppedSystem,
    problem: Problem[Any],
    state: JumpState,
    piece: Piece,
    point: Point,
    restart: Restart | None,
) -> JumpState:
    """Evaluate the event functions again where a jump has changed the state or its slope."""
    jump, values, counts, model = state.last, state.event_values, state.crossings, system.model
    assert jump is not None
    if values is None:
        return state
    if restart and jump.root and counts:
        old = (values, counts)
        count = partial(crossings.after_crossing, system, problem, piece, jump.root, *old, restart)
        values, counts = select(jump.crossing, system.if_any(jump.crossing, count, old), old)
    steady = system.events.steady.any()
    if model.impulse or model.state_jumps_with_f or (steady and model.has_corners):
        onward = breakpoints.on_branch(system, problem, state, point.time)
        new = values_after_jump(system, onward, point.time, point.state.ys, values)
        values = select(jump.impulse | jump.switch | jump.stop, new, values)
    if steady:
        tested = with_rest_tested(
            system, values, ~breakpoints.has_more_at(problem, state, point.time)
        )
        values = select(jump.any, tested, values)
    return state._replace(event_values=values, crossings=counts)


def _failures(
    system: SteppedSystem, before: JumpState, jump: Jump, point: Point, accepted: Array
) -> list[Case]:
    """The ways in which a jump can fail, the most telling first."""
    failures: list[Case] = []
    if system.model.has_resets_or_impulses:
        finite = lax.is_finite(system.norm(point.state.companion))
        failures.append((accepted & ~finite, Code.NOT_FINITE))
    if system.model.has_mass:
        failures.append((jump.any & has_no_solution(point.reused), Code.INCONSISTENT))
    if before.crossings and jump.root:
        piles_up = crossings.piles_up(before.crossings, jump.root, point.time)
        full = before.crossings.total >= system.model.max_crossings
        failures.append((jump.crossing & piles_up, Code.PILE_UP))
        failures.append((jump.crossing & full, Code.MAX_CROSSINGS))
    return failures
