"""What happens between two steps: a crossing that goes on, an impulse, or a switch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._solver import agenda
from gee_jax._solver.arrays import (
    Array,
    Shape,
    Tree,
    added,
    first_code,
    look_up,
    scaled,
    select,
    zeros_like,
)
from gee_jax._solver.controllers.tolerance import passes_a_stop, window_after
from gee_jax._solver.derivatives.probe import perturbing
from gee_jax._solver.events import locate, onward, search
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Crossed, Piece, Sample, output_shapes
from gee_jax._solver.run import RUNNING, Jump, Point, Probe, Run
from gee_jax._solver.system import System
from gee_jax._status import Code


class Landing(NamedTuple):
    """The point from which the next step starts, and the crossing before it if there was one."""

    point: Point
    crossing: onward.Onward | None


class Outcome(NamedTuple):
    """The run after a step and its jump.

    Attributes:
        unsettled: Whether another step must start from this time, even if it is the last.
        code: The status if the jump ends the run.
    """

    run: Run[Any]
    crossed: Crossed | None
    unsettled: Array
    code: Array


def between_steps(
    system: System,
    problem: Problem[Any],
    run: Run[Any],
    interval: Interval,
    piece: Piece,
    moved: Run[Any],
    found: search.Found | None,
    accepted: Array,
) -> Outcome:
    """`moved` is the run after the step, as it would be without a jump."""
    fixed, before, seen = lax.stop_gradient((problem, run, piece))
    jump = _decide(system, fixed, before, seen, found, accepted)
    after = moved._replace(jump=jump, agenda=agenda.after(system, fixed, run.agenda, jump))
    landing = land(system, problem, run, interval, piece, moved.point, after)
    still = lax.stop_gradient(landing)
    after, code = _noted(system, fixed, before, still, after._replace(point=landing.point))
    if after.probe:
        after = after._replace(
            probe=_probe_after(system, fixed, before, *lax.stop_gradient((moved.point, after)))
        )
    time = still.point.time
    unsettled = jump.goes_on | jump.impulse | (agenda.impulse_time(fixed, after.agenda) <= time)
    if found:
        unsettled &= jump.goes_on | ~found.crossed
    if run.saved_until is not None:
        info = jnp.finfo(time.dtype)
        after = after._replace(
            saved_until=jnp.where(unsettled, time * (1 - info.eps) - info.tiny, time)
        )
    return Outcome(after, landing.crossing and landing.crossing.record, unsettled, code)


def _probe_after(
    system: System, problem: Problem[Any], run: Run[Any], point: Point, after: Run[Any]
) -> Probe:
    """The probe through a reset or an impulse. It only has to stir y, so crossings stay put."""
    probe, jump = after.probe, after.jump
    assert probe and jump

    def changed(problem: Problem[Any], state: Sample) -> Sample:
        if system.plan.reset and jump.root:
            resets = jump.goes_on & system.plan.for_gap("resets", jump.root.event)
            owner = system.plan.owner(jump.root.event)
            ys = system.reset(problem, after.point.time, state.ys, owner)
            state = select(resets, Sample(ys, state.errors), state)
        return _kicked(system, problem, run, point._replace(state=state), after).state

    def pushed() -> Sample:
        found = perturbing(system, problem, changed, point.state, probe.state)[1]
        if problem.probe and problem.probe.delay is not None:
            # A later impulse leaves y behind by the change that it makes in the slope.
            t = problem.time_in_span(point.time)
            old, new = (system.slope(problem, t, x.state.ys) for x in (point, after.point))
            delay = jnp.where(jump.impulse, problem.probe.delay, 0)
            lags = [scaled(delay, a - b) for a, b in zip(old, new)]
            found = found._replace(ys=added(found.ys, lags))
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), found)

    if not (system.plan.reset or problem.impulses or problem.mass):
        return probe
    return probe._replace(
        state=select(jump.any, system.if_any(jump.any, pushed, probe.state), probe.state)
    )


def no_jump(system: System) -> Jump | None:
    """Before the first step."""
    no, zero = jnp.array(False), jnp.zeros((), system.dtype)
    root = locate.no_root(zero) if system.plan.event else None
    return Jump(root, no, no, no, no) if system.plan.jumps else None


def _decide(
    system: System,
    problem: Problem[Any],
    run: Run[Any],
    piece: Piece,
    found: search.Found | None,
    accepted: Array,
) -> Jump:
    """How an accepted step ends. An event within it comes before whatever lies at its end."""
    no = jnp.array(False)
    root, goes_on, clear = None, no, accepted
    if found:
        ending = locate.would_end(system, run.tally)
        root = locate.root_in(
            system, problem, piece, found.lookout, accepted & found.crossed, ending
        )
        goes_on, clear = root.happened & ~look_up(ending, root.event), accepted & ~found.crossed
    impulse = clear & (agenda.impulse_time(problem, run.agenda) <= piece.end)
    switch = clear & agenda.lands_on_switch(problem, run, piece.end)
    return Jump(
        root, goes_on, impulse, switch, clear & passes_a_stop(problem, piece.start, piece.end)
    )


def _only_where(happens: Array, system: System, function: Any, given: Tree, otherwise: Any) -> Any:
    """`function(*given)` where it happens. A NaN elsewhere reaches no derivative."""

    def guarded(x: Array) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return lax.select(happens, x, lax.stop_gradient(x)) if inexact else x

    def compute() -> Any:
        return select(happens, function(*jax.tree.map(guarded, given)), otherwise)

    return system.if_any(happens, compute, otherwise)


def land(
    system: System,
    problem: Problem[Any],
    run: Run[Any],
    interval: Interval,
    piece: Piece,
    point: Point,
    after: Run[Any],
) -> Landing:
    """The differentiable part of the jump in `after`, for a step that would end at `point`."""
    plan, jump, crossing = system.plan, after.jump, None
    assert jump is not None
    if plan.crossings:

        def cross(problem: Problem[Any], interval: Interval, piece: Piece) -> onward.Onward:
            assert jump.root is not None
            return onward.cross(system, problem, interval, piece, jump.root)

        one = jax.tree.map(
            lambda a: Shape(a.shape[1:], a.dtype), output_shapes(plan).records.crossings
        )
        nothing = onward.Onward(point.state, point.state.ys, zeros_like(one))
        crossing = _only_where(jump.goes_on, system, cross, (problem, interval, piece), nothing)
        time = jnp.where(jump.goes_on, crossing.record.time, point.time)
        point = point._replace(time=time, state=crossing.state)
    return Landing(_kicked(system, problem, run, point, after), crossing)


def _kicked(
    system: System, problem: Problem[Any], run: Run[Any], point: Point, after: Run[Any]
) -> Point:
    """The point after any impulse, and back on the algebraic equations if it may have left them."""
    jump = after.jump
    assert jump is not None

    def impulse(problem: Problem[Any], time: Array, state: Sample) -> Sample:
        assert problem.impulses and run.agenda and run.agenda.impulse is not None
        order, slot = problem.impulses.order, run.agenda.impulse.slot
        index = slot if order is None else look_up(order, slot)
        y, companion = (system.impulse(problem, time, x, index) for x in (state.ys, added(*state)))
        # What y + ε rounded away is kept where the impulse leaves an entry alone.
        untouched = zip(y, companion, *state)
        return Sample(
            y, [jnp.where((a == old) & (b == old + e), e, b - a) for a, b, old, e in untouched]
        )

    def settle(problem: Problem[Any], time: Array, state: Sample) -> Any:
        halt = agenda.next_halt(system, lax.stop_gradient(problem), after)
        there = Interval(time, time, 0 * time, window_after(problem, time, halt))
        return tuple(system.plan.stepper.start(system, problem, state, there))

    if problem.impulses:
        given = (problem, point.time, point.state)
        point = point._replace(state=_only_where(jump.impulse, system, impulse, given, point.state))
    if problem.mass:
        given, known = (problem, point.time, point.state), (point.state, point.reused)
        state, reused = _only_where(jump.any, system, settle, given, known)
        point = point._replace(state=state, reused=reused)
    return point


def _noted(
    system: System, problem: Problem[Any], run: Run[Any], landing: Landing, after: Run[Any]
) -> tuple[Run[Any], Array]:
    """`after` with what it now knows of the events; and a code if the jump ends the run."""
    jump, lookout, tally, code = after.jump, after.lookout, run.tally, jnp.int32(RUNNING)
    assert jump is not None
    time, state = landing.point.time, landing.point.state
    if landing.crossing and jump.root and lookout and tally:
        root, crossing, past, known = jump.root, landing.crossing, lookout, tally
        piled = ~root.forced & (time <= look_up(tally.quiet_until, root.event))
        full = tally.total >= system.plan.crossings
        code = first_code(
            (jump.goes_on & piled, Code.PILE_UP),
            (jump.goes_on & full, Code.MAX_CROSSINGS),
            otherwise=code,
        )
        new = system.if_any(
            jump.goes_on,
            lambda: onward.rearmed(system, problem, root, past, known, crossing),
            (past, known),
        )
        lookout, tally = select(jump.goes_on, new, (past, known))
    if lookout and problem.impulses:
        lookout = select(
            jump.impulse, search.after_a_jump(system, problem, time, state.ys, lookout), lookout
        )
    if system.plan.reset or problem.impulses:
        code = first_code(
            (~lax.is_finite(system.norm(added(*state))), Code.NOT_FINITE), otherwise=code
        )
    return after._replace(lookout=lookout, tally=tally), code
