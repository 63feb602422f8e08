"""An event's place within its step, with its errors and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, look_up, scaled, select, with_derivative_of
from gee_jax._solver.controllers.tolerance import Tolerance
from gee_jax._solver.events.search import crossings, gaps_at, rounding_band, time_at
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Crossing, Piece, Sample
from gee_jax._solver.run import Lookout, Root, Run, Tally
from gee_jax._solver.system import System
from gee_jax._status import Code

# Newton's step leaves a root in place, and each doubles the number of its derivatives that are
# right. Two give the first three.
_NEWTON_STEPS = 2
# Steps close in on the edge of f's domain until they no longer move the time. An event function
# that this many more of them would take to zero has its event at that edge.
_EDGE_STEPS = 1000
# There the function mostly touches zero like a parabola, and takes twice as long as its tangent.
_EDGE_LAG = 2.0
# It does so if its rate there is under this share of its mean rate. The derivative of the event's
# time is then one vanishing number over another, with no correct digit, and is given as NaN.
_TOUCHING = 1e-2
# A last step that just crosses the edge shows in the rates of y and y + ε, which differ this much.
_UNLIKE = 0.5
# A state that is past zero by this share of its rounding band is so however it is computed.
_PAST_SHARE = 0.25


def no_root(zero: Array) -> Root:
    """Where nothing has happened."""
    no = jnp.array(False)
    return Root(no, jnp.int32(0), zero, no, no, no)


def _bisected(
    system: System, problem: Problem[Any], piece: Piece, lookout: Lookout, ending: Array
) -> Root:
    """The first crossing in the lookout's bracket, down to the last bit."""
    # Of several at once, those that leave the state and the solve alone come first.
    ranks = (
        3
        - system.plan.for_each_gap("resets").astype(np.int32)
        - ending.astype(jnp.int32) * system.plan.jumps
    )

    def crossed_by(fraction: Array) -> Root:
        found = crossings(system, lookout.gaps, gaps_at(system, problem, piece, fraction))
        event = jnp.argmax(jnp.where(found, ranks, 0)).astype(jnp.int32)
        return no_root(fraction)._replace(happened=found.any(), event=event)

    def halve(_: int, bracket: tuple[Array, Root]) -> tuple[Array, Root]:
        low, high = bracket
        middle = crossed_by((low + high.fraction) / 2)
        return select(middle.happened, (low, middle), (middle.fraction, high))

    bits = jnp.finfo(system.dtype).nmant + 1
    return lax.fori_loop(0, bits, halve, (lookout.low, crossed_by(lookout.high)))[1]


def root_in(
    system: System,
    problem: Problem[Any],
    piece: Piece,
    lookout: Lookout,
    wanted: Array,
    ending: Array,
) -> Root:
    """The crossing that a step's search has bracketed, or else one that is due."""
    none, crossed = no_root(jnp.ones_like(piece.end)), wanted & (lookout.low < 1)
    root = system.if_any(crossed, lambda: _bisected(system, problem, piece, lookout, ending), none)
    root = root._replace(happened=crossed)
    if lookout.due is None:
        return root
    forced = wanted & lookout.due.any()
    event = jnp.argmax(lookout.due).astype(jnp.int32)
    return select(forced, none._replace(happened=forced, event=event, forced=forced), root)


def last_root(system: System, problem: Problem[Any], run: Run[Any]) -> Root | None:
    """The event that ended a run."""
    problem, piece, lookout = lax.stop_gradient((problem, run.point.last_step, run.lookout))
    if piece is None or lookout is None:
        return None
    ended, ending = run.code == int(Code.EVENT), would_end(system, run.tally)
    root = run.jump.root if run.jump else root_in(system, problem, piece, lookout, ended, ending)
    assert root is not None
    return select(ended & root.happened, root, _root_at_edge(system, problem, run, piece, ending))


def would_end(system: System, tally: Tally | None) -> Array:
    """For each event function, whether its next crossing ends the solve."""
    owners, triggers = system.plan.owners, system.plan.triggers
    if tally is None:
        return jnp.ones(len(owners), bool)
    return (tally.counts + 1 == np.array([each.terminal for each in triggers], np.int32))[owners]


def _gaps_and_rises(
    system: System, problem: Problem[Any], piece: Piece
) -> list[tuple[Array, Array]]:
    """For y and for y + ε: the event functions at the end of a piece, and their change over it."""
    found = []
    for before, after in (
        (piece.before.ys, piece.after.ys),
        (added(*piece.before), added(*piece.after)),
    ):
        gaps = system.gaps(problem, piece.end, after)
        found.append((gaps, gaps - system.gaps(problem, piece.start, before)))
    return found


def _root_at_edge(
    system: System, problem: Problem[Any], run: Run[Any], piece: Piece, ending: Array
) -> Root:
    gaps = system.gaps(problem, piece.end, piece.after.ys)
    (_, rise), (companions_gaps, companions_rise) = _gaps_and_rises(system, problem, piece)
    own = crossings(system, gaps, gaps + _EDGE_STEPS * rise) & ending
    # y + ε is rounded to y's last bit, so it may stand still just short of the edge.
    ahead = companions_gaps + _EDGE_STEPS * companions_rise - gaps / _EDGE_STEPS
    companions = crossings(system, gaps, ahead) & ending
    stuck = (run.code == int(Code.NOT_FINITE)) | (run.code == int(Code.STEP_UNDERFLOW))
    stuck &= piece.end - piece.start <= system.plan.resolution**0.5 * piece.end
    stuck |= run.code == int(Code.EVENT)
    happened, event = stuck & (own | companions).any(), jnp.argmax(own | companions)
    return Root(
        happened,
        event.astype(jnp.int32),
        jnp.ones_like(piece.end),
        happened,
        companions.any(),
        jnp.array(False),
    )


class _Located(NamedTuple):
    """A root's fraction, differentiable; its function's value and rate there; and y's rate."""

    fraction: Array
    value: Array
    rate: Array
    velocity: Arrays


def _located(
    system: System, problem: Problem[Any], piece: Piece, root: Root, spoilt: Array
) -> tuple[Array, Sample, _Located]:
    """The root's time and state, and how its function passes it."""

    def along_piece(fraction: Array) -> tuple[Array, Arrays]:
        state = system.plan.stepper.interpolate(piece, fraction)
        leader = select(root.at_edge & root.companion_first, added(*state), state.ys)
        return system.gaps(problem, time_at(piece, fraction), leader)[root.event], state.ys

    @jax.jit
    def at(fraction: Array) -> _Located:
        (value, _), (rate, velocity) = jax.jvp(along_piece, (fraction,), (jnp.ones_like(fraction),))
        # An event that was due stays where it is.
        rate = jnp.where((rate == 0) | root.forced, 1, rate)
        return _Located(fraction, jnp.where(root.forced, 0, value), rate, velocity)

    fraction = root.fraction
    for _ in range(_NEWTON_STEPS):
        _, value, rate, _ = at(fraction)
        fraction = with_derivative_of(
            fraction, fraction - (value - lax.stop_gradient(value)) / rate
        )
    found = at(_spoilt_derivative(fraction, spoilt))
    time = time_at(piece, found.fraction)
    return time, system.plan.stepper.interpolate(piece, found.fraction), found


def _onto(system: System, found: _Located, level: Array | float) -> Arrays:
    """The move along y's path to where the function has this level, if that is next to nothing."""
    rest = (level - found.value) / found.rate
    rest = jnp.where(abs(rest) < system.plan.resolution**0.5, rest, 0)
    return lax.stop_gradient([scaled(rest, v) for v in found.velocity])


def _shift(
    system: System, problem: Problem[Any], time: Array, state: Sample, root: Root
) -> tuple[Array, Array]:
    """The function's value at y, and to first order what ε adds to that."""
    gaps, misses = jax.jvp(lambda y: system.gaps(problem, time, y), (state.ys,), (state.errors,))
    value, miss = (jnp.where(root.at_edge | root.forced, 0, x[root.event]) for x in (gaps, misses))
    return value, miss


def locate(
    system: System, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, Crossing]:
    """The event's time and state, differentiable as the root of its function, and their errors."""
    time, state, found = _located(
        system, problem, piece, root, _touches(system, *lax.stop_gradient((problem, piece, root)))
    )
    # The fraction has a last bit, and y may have finer ones. A restart from y must be on the event.
    state = state._replace(ys=added(state.ys, _onto(system, found, 0.0)))
    # y + ε reaches the event this much later than y.
    shift = -_shift(system, problem, time, state, root)[1] / found.rate
    errors = [e + scaled(shift, v) for e, v in zip(state.errors, found.velocity)]
    lag = _lag_at_edge(system, *lax.stop_gradient((problem, time, state, root)))
    time_error = jnp.where(root.at_edge, lag, shift * (piece.end - piece.start))
    return time, state, Crossing(time_error, Sample(system.merge(state.ys), system.merge(errors)))


def cross(
    system: System, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, Array, Arrays]:
    """To go on from: the time, the state, the time's error, and the state's at the event.

    y is put just past zero, so that a reset can tell from it which function has crossed. ε takes
    that back, and the rounding of the time too, since such errors add up over many crossings.
    """
    time, state, found = _located(system, problem, piece, root, jnp.array(False))
    length = piece.end - piece.start
    band = look_up(rounding_band(system, *lax.stop_gradient((problem, time, state.ys))), root.event)
    past = jnp.sign(found.rate) * _PAST_SHARE * band + system.plan.resolution * found.rate
    move = _onto(system, found, jnp.where(root.forced, 0, past))
    ys = added(state.ys, move)
    late = lax.stop_gradient(
        (time - piece.start) / jnp.where(length > 0, length, 1) - found.fraction
    )
    late = jnp.where(length > 0, late, 0)
    errors = [
        e - lax.stop_gradient(new - old) + scaled(late, v)
        for e, new, old, v in zip(state.errors, ys, state.ys, found.velocity)
    ]
    value, miss = _shift(system, problem, time, Sample(ys, errors), root)
    shift = -(lax.stop_gradient(value) + miss) / found.rate
    return (
        time,
        Sample(ys, errors),
        shift * length,
        [e + scaled(shift, v) for e, v in zip(errors, found.velocity)],
    )


def _touches(system: System, problem: Problem[Any], piece: Piece, root: Root) -> Array:
    """Whether the event function comes to rest at zero, as when a tank runs dry."""
    if not isinstance(problem.control, Tolerance):
        # Fixed steps never close in on the edge of f's domain.
        return jnp.array(False)
    own, companions = (rise[root.event] for _, rise in _gaps_and_rises(system, problem, piece))
    first = system.gaps(problem, jnp.zeros_like(piece.end), system.split(problem.y0))[root.event]
    slow = abs(own) * piece.end < _TOUCHING * abs(first) * (piece.end - piece.start)
    slow &= ~system.plan.for_gap("steady", root.event)
    return (
        root.happened
        & ~root.forced
        & slow
        & (root.at_edge | (abs(companions - own) > _UNLIKE * abs(own)))
    )


@jax.custom_jvp
def _spoilt_derivative(x: Array, spoilt: Array) -> Array:
    return x


_spoilt_derivative.defjvps(
    lambda v, _, x, spoilt: jnp.where(spoilt, jnp.nan, jnp.ones_like(x)) * v, None
)


def _lag_at_edge(
    system: System, problem: Problem[Any], time: Array, state: Sample, root: Root
) -> Array:
    """How long the one of y and y + ε that is behind would still take. It calls f once."""

    def lag() -> Array:
        y = select(root.companion_first, state.ys, added(*state))
        slope = system.slope(problem, problem.time_in_span(time), y)
        motion = (jnp.ones_like(time), [scaled(problem.direction, k) for k in slope])
        gaps, rates = jax.jvp(lambda *x: system.gaps(problem, *x), (time, y), motion)
        return _EDGE_LAG * jnp.nan_to_num(abs(gaps / rates)[root.event], posinf=0)

    return system.if_any(root.at_edge, lag, jnp.zeros_like(time))
