"""Crossings after which the solve goes on, from the same state or from a reset one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._solver.arrays import Array, Arrays, added, count_up_to, look_up, scaled, select
from gee_jax._solver.events import locate, search
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.program import tangent
from gee_jax._solver.results import Crossed, Crossing, Piece, Sample
from gee_jax._solver.run import Lookout, Root, Tally
from gee_jax._solver.system import System

# Crossings pile up if a function is back at zero within this many roundings, of t or of itself.
_PILED_ROUNDINGS = 1000
# Rounding moves each crossing by about this many roundings of its time, and these add up at random.
_TIME_ROUNDINGS = 2


class Onward(NamedTuple):
    """Where the solve goes on, the state's slope there, and the crossing's record."""

    state: Sample
    slope: Arrays
    record: Crossed


def first_tally(system: System) -> Tally | None:
    """At t0."""
    if not system.plan.crossings:
        return None
    never, zero = (
        jnp.full(len(system.plan.owners), -jnp.inf, system.dtype),
        jnp.zeros((), system.dtype),
    )
    return Tally(jnp.zeros(len(system.plan.triggers), jnp.int32), never, zero)


def cross(
    system: System, problem: Problem[Any], interval: Interval, piece: Piece, root: Root
) -> Onward:
    """y + ε crosses later than y by the time's error. After a reset, it is that much behind."""
    time, state, shift, errors = locate.cross(system, problem, piece, root)
    there = interval._replace(start=time, size=0 * time)
    owner = system.plan.owner(root.event)
    is_reset = system.plan.for_gap("resets", root.event)
    record = Crossed(
        time,
        root.event.astype(time.dtype),
        Crossing(shift, Sample(*map(system.merge, (state.ys, errors)))),
    )
    if system.plan.reset:
        # A derivative, and not a difference: y + ε might take another branch of the reset.
        ys, moved = tangent(
            system.plan.reset,
            lambda x: system.reset(problem, *x, owner),
            (time, state.ys),
            (shift, errors),
        )
        state = select(is_reset, Sample(ys, moved), state)
    state, reused = system.plan.stepper.start(system, problem, state, there)
    t = system.stage_time(problem, there, 0)
    slope = reused[0] if reused else system.slope(problem, t, state.ys)
    lag = jnp.where(is_reset, -problem.direction * shift, 0)
    return Onward(
        state._replace(errors=added(state.errors, [scaled(lag, k) for k in slope])), slope, record
    )


def rearmed(
    system: System, problem: Problem[Any], root: Root, past: Lookout, tally: Tally, onward: Onward
) -> tuple[Lookout, Tally]:
    """What is known of the event functions after a crossing."""
    plan, time, y = system.plan, onward.record.time, onward.state.ys
    own = np.arange(len(plan.owners), dtype=np.int32) == root.event
    at_root = system.gaps(problem, time, system.split(onward.record.crossing.state.ys))
    together = search.crossings(system, past.gaps, at_root) & ~own & ~root.forced
    gaps, rates, band = search.motion(system, problem, time, y, onward.slope)
    band = jnp.where(own | together, band + 2 * abs(at_root), band)
    # A function that stays on zero counts as being on the side that it leaves for. One that has
    # crossed at the same time is still to be found.
    sides = jnp.where(own & (rates != 0), rates, past.gaps)
    stays = (abs(gaps) <= band) & ~(own & root.forced)
    lookout = past._replace(
        gaps=jnp.where(stays, search.barely(sides), gaps),
        band=band,
        due=None if past.due is None else past.due & ~own,
    )
    leaving = jnp.where(stays & (rates != 0), band / abs(rates), 0)
    quiet = time + _PILED_ROUNDINGS * (jnp.finfo(time.dtype).eps * time + leaving)
    doubt = _doubt(system, problem, root, tally, onward)
    counted = np.arange(len(plan.triggers)) == plan.owner(root.event)
    return lookout, Tally(
        tally.counts + counted.astype(jnp.int32),
        jnp.where(own & ~root.forced, quiet, tally.quiet_until),
        jnp.maximum(tally.doubt, doubt),
    )


def _doubt(
    system: System, problem: Problem[Any], root: Root, tally: Tally, onward: Onward
) -> Array:
    """A crossing's error in time over its distance from t1; a reset's, from any output."""
    assert system.plan.event is not None
    time, resets = onward.record.time, system.plan.for_gap("resets", root.event)
    distance = problem.span - time
    for table in (problem.saves, problem.impulses and problem.impulses.times):
        if table is not None:
            place = count_up_to(table, time)
            for slot in (jnp.maximum(place - 1, 0), place):
                near = jnp.where(resets, abs(look_up(table, slot) - time), jnp.inf)
                distance = jnp.minimum(distance, near)
    count = tally.total.astype(time.dtype)
    noise = _TIME_ROUNDINGS * system.plan.resolution * time * jnp.sqrt(count + 1)
    # The root of a function of t alone is exact.
    y = system.split(onward.record.crossing.state.ys)
    motion = [abs(x).astype(x.dtype) + k for x, k in zip(y, onward.slope)]
    _, by_y = tangent(system.plan.event, lambda y: system.gaps(problem, time, y), y, motion)
    exact = root.forced | (look_up(by_y, root.event) == 0)
    return jnp.where(exact, 0, (abs(onward.record.crossing.time_error) + noise) / distance)


def doubt_at_the_end(
    system: System, problem: Problem[Any], time: Array, state: Sample, lookout: Lookout
) -> Array:
    """The error of the event functions at t1, over their distance from zero."""
    gaps = system.gaps(problem, time, state.ys)
    moved = abs(system.gaps(problem, time, added(*state)) - gaps)
    open_ = search.crossings(system, lookout.gaps, 0 * gaps) & ~search.on_zero(lookout.gaps)
    open_ &= (moved > 0) & ~system.plan.for_each_gap("steady")
    return jnp.where(open_, (moved + lookout.band) / abs(gaps), 0).max()
