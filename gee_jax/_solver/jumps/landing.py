"""What happens at the end of an accepted step, and in which order.

1. An event whose function crosses zero within the step cuts the step short. The solve ends there,
   or goes on from the crossing after any reset. Whatever lay at the step's end is met again later.
2. An event that is pending occurs in a step of length zero. An event is pending if an impulse has
   taken its function across zero, or if it marks a steady state that holds at t0.
3. Otherwise one impulse at the step's end is applied. Each further one gets a step of length zero.
4. Once no impulse or event is left at this time, f passes on to its next branch at a switch.
5. After any of these, and after a stop, the state returns to the algebraic equations.
6. A saved time waits for the state after all crossings and impulses at that time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Case, Tree, look_up, select
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Piece, Point, Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.jumps import breakpoints, impulses, stops, switches
from gee_jax._solver.jumps.events import crossings
from gee_jax._solver.jumps.events.crossings import CrossingRecord, Restart
from gee_jax._solver.jumps.events.roots import first_root
from gee_jax._solver.jumps.events.search import SearchResult, search_step
from gee_jax._solver.jumps.events.values import values_after_impulse
from gee_jax._solver.jumps.state import Jump, JumpState
from gee_jax._solver.steppers.protocol import SteppedSystem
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
        search = search_step(
            system, constants, constant_piece, before.event_values, accepted, terminal
        )
        after = after._replace(event_values=search.reached)
    if not system.model.has_jumps:
        return Landing(point, after, search), [(search.crossed, Code.EVENT)] if search else []

    jump = _choose_jump(system, constants, before, constant_piece, search, accepted)
    after = _schedule_next(system, constants, after._replace(last=jump))
    point, restart = apply_jump(system, problem, before, after, interval, piece, point)
    constant_point, constant_restart = lax.stop_gradient((point, restart))
    after = _update_events(system, constants, after, constant_point, constant_restart)

    time = constant_point.time
    unsettled = jump.crossing | jump.impulse
    unsettled |= impulses.impulse_time(constants, after.next_impulse) <= time
    endings = _failures(system, before, jump, constant_point, accepted)
    if search:
        unsettled &= jump.crossing | ~search.crossed
        endings.append((search.crossed & ~jump.crossing, Code.EVENT))
    if after.settled_until is not None:
        info = jnp.finfo(time.dtype)
        just_before = time * (1 - info.eps) - info.tiny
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
        root = first_root(system, problem, piece, search.reached, search.crossed, terminal)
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
        restart = _only_where(
            system,
            jump.crossing,
            partial(crossings.restart_at_root, system, jump.root),
            (problem, interval, piece),
            otherwise=crossings.no_restart(system, point.state),
        )
        time = jnp.where(jump.crossing, restart.record.time, point.time)
        point = point._replace(time=time, state=restart.state)
    return _after_impulse_and_projection(system, problem, before, after, point), restart


def jump_at_fixed_time(
    system: SteppedSystem, problem: Problem[Any], before: JumpState, landing: Landing, point: Point
) -> Sample:
    """The state after a landing's jump as a function of the state at `point`, the step's end.

    Unlike `apply_jump`, it takes no account of how a change of the state would move a crossing.
    """
    jump, events = landing.jump, system.model.events
    assert jump is not None
    if events and events.reset and jump.root:
        resets = jump.crossing & of_function(events.resets, jump.root.which)
        ys = crossings.reset(system, problem, landing.point.time, point.state.ys, jump.root.which)
        point = point._replace(state=select(resets, point.state._replace(ys=ys), point.state))
    return _after_impulse_and_projection(system, problem, before, landing.state, point).state


def _after_impulse_and_projection(
    system: SteppedSystem, problem: Problem[Any], before: JumpState, after: JumpState, point: Point
) -> Point:
    """Apply any impulse, and then return to the algebraic equations if anything has jumped."""
    jump = after.last
    assert jump is not None

    def project(problem: Problem[Any], time: Array, state: Sample) -> Any:
        window = breakpoints.smooth_window(after, stops.next_stop(problem, time))
        instant = Interval(time, time, 0 * time, window)
        return tuple(system.stepper.start(system, problem, state, instant))

    if before.next_impulse:
        apply = partial(impulses.apply_impulse, system, before.next_impulse)
        inputs = (problem, point.time, point.state)
        point = point._replace(state=_only_where(system, jump.impulse, apply, inputs, point.state))
    if problem.mass:
        inputs, unchanged = (problem, point.time, point.state), (point.state, point.reused)
        state, reused = _only_where(system, jump.any, project, inputs, unchanged)
        point = point._replace(state=state, reused=reused)
    return point


def _only_where(
    system: System, happens: Array, function: Callable[..., Tree], inputs: Any, otherwise: Tree
) -> Tree:
    """`function(*inputs)` where something happens. A NaN elsewhere reaches no derivative."""

    def guarded(x: Array) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return lax.select(happens, x, lax.stop_gradient(x)) if inexact else x

    def compute() -> Tree:
        return select(happens, function(*jax.tree.map(guarded, inputs)), otherwise)

    return system.if_any(happens, compute, otherwise)


def _update_events(
    system: System, problem: Problem[Any], state: JumpState, point: Point, restart: Restart | None
) -> JumpState:
    """Evaluate the event functions again where a crossing or an impulse has changed the state."""
    jump, values, counts = state.last, state.event_values, state.crossings
    assert jump is not None
    if restart and jump.root and values and counts:
        old = (values, counts)
        count = partial(crossings.after_crossing, system, problem, jump.root, *old, restart)
        values, counts = select(jump.crossing, system.if_any(jump.crossing, count, old), old)
    if values and problem.impulses:
        new = values_after_impulse(system, problem, point.time, point.state.ys, values)
        values = select(jump.impulse, new, values)
    return state._replace(event_values=values, crossings=counts)


def _failures(
    system: System, before: JumpState, jump: Jump, point: Point, accepted: Array
) -> list[Case]:
    """The ways in which a jump can fail, the most telling first."""
    failures: list[Case] = []
    if system.model.has_resets_or_impulses:
        finite = lax.is_finite(system.norm(point.state.companion))
        failures.append((accepted & ~finite, Code.NOT_FINITE))
    if before.crossings and jump.root:
        piles_up = crossings.piles_up(before.crossings, jump.root, point.time)
        full = before.crossings.total >= system.model.max_crossings
        failures.append((jump.crossing & piles_up, Code.PILE_UP))
        failures.append((jump.crossing & full, Code.MAX_CROSSINGS))
    return failures
