"""An event's place within its step, with its errors and its derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, scaled, select, with_derivative_of
from gee_jax._solver.controllers.tolerance import Tolerance
from gee_jax._solver.events.search import crossings, gaps_at, time_at
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Crossing, Piece, Sample
from gee_jax._solver.run import Run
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


class Root(NamedTuple):
    """Whether an event ended a run, which it is, and where in the last step it lies.

    Attributes:
        at_edge: Whether it lies at the edge of f's domain, which no step can cross.
        companion_first: Whether y + ε is the one that has reached that edge.
    """

    happened: Array
    event: Array
    fraction: Array
    at_edge: Array
    companion_first: Array


def first_root(system: System, problem: Problem[Any], run: Run[Any]) -> Root | None:
    """The first event in a run's last step, by bisection down to the last bit."""
    problem, piece, lookout = lax.stop_gradient((problem, run.point.last_step, run.lookout))
    if piece is None or lookout is None:
        return None
    no, crossed = jnp.array(False), (run.code == int(Code.EVENT)) & (lookout.low < 1)

    def crossed_by(fraction: Array) -> Root:
        found = crossings(system, lookout.gaps, gaps_at(system, problem, piece, fraction))
        return Root(found.any(), jnp.argmax(found).astype(jnp.int32), fraction, no, no)

    def halve(_: int, bracket: tuple[Array, Root]) -> tuple[Array, Root]:
        low, high = bracket
        middle = crossed_by((low + high.fraction) / 2)
        return select(middle.happened, (low, middle), (middle.fraction, high))

    def bisect() -> Root:
        bits = jnp.finfo(system.dtype).nmant + 1
        return lax.fori_loop(0, bits, halve, (lookout.low, crossed_by(lookout.high)))[1]

    edge = _root_at_edge(system, problem, run, piece)
    return select(crossed, system.if_any(crossed, bisect, edge)._replace(happened=crossed), edge)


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


def _root_at_edge(system: System, problem: Problem[Any], run: Run[Any], piece: Piece) -> Root:
    gaps = system.gaps(problem, piece.end, piece.after.ys)
    (_, rise), (companions_gaps, companions_rise) = _gaps_and_rises(system, problem, piece)
    own = crossings(system, gaps, gaps + _EDGE_STEPS * rise)
    # y + ε is rounded to y's last bit, so it may stand still just short of the edge.
    ahead = companions_gaps + _EDGE_STEPS * companions_rise - gaps / _EDGE_STEPS
    companions = crossings(system, gaps, ahead)
    stuck = (run.code == int(Code.NOT_FINITE)) | (run.code == int(Code.STEP_UNDERFLOW))
    stuck &= piece.end - piece.start <= system.plan.resolution**0.5 * piece.end
    stuck |= run.code == int(Code.EVENT)
    happened, event = stuck & (own | companions).any(), jnp.argmax(own | companions)
    return Root(
        happened, event.astype(jnp.int32), jnp.ones_like(piece.end), happened, companions.any()
    )


def locate(
    system: System, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, Crossing]:
    """The event's time and state, differentiable as the root of its function, and their errors."""
    interpolate, fraction = system.plan.stepper.interpolate, root.fraction

    def gap(fraction: Array, y: Arrays) -> Array:
        return system.gaps(problem, time_at(piece, fraction), y)[root.event]

    def along_piece(fraction: Array) -> tuple[Array, Arrays]:
        state = interpolate(piece, fraction)
        leader = select(root.at_edge & root.companion_first, added(*state), state.ys)
        return gap(fraction, leader), state.ys

    @jax.jit
    def value_and_rates(at: Array) -> tuple[Array, Array, Arrays]:
        (value, _), (rate, velocity) = jax.jvp(along_piece, (at,), (jnp.ones_like(at),))
        return value, jnp.where(rate == 0, 1, rate), velocity

    for _ in range(_NEWTON_STEPS):
        value, rate, _ = value_and_rates(fraction)
        fraction = with_derivative_of(
            fraction, fraction - (value - lax.stop_gradient(value)) / rate
        )
    fraction = _spoilt_derivative(
        fraction, _touches(system, *lax.stop_gradient((problem, piece, root)))
    )
    value, rate, velocity = value_and_rates(fraction)
    state = interpolate(piece, fraction)
    # The fraction has a last bit, and y may have finer ones. A restart from y must be on the event.
    rest = jnp.where(abs(value / rate) < system.plan.resolution**0.5, -value / rate, 0)
    state = state._replace(
        ys=added(state.ys, lax.stop_gradient([scaled(rest, v) for v in velocity]))
    )
    # To first order, y + ε reaches the event this much later than y.
    _, miss = jax.jvp(lambda y: gap(fraction, y), (state.ys,), (state.errors,))
    shift = jnp.where(root.at_edge, 0, -miss / rate)
    errors = [e + scaled(shift, v) for e, v in zip(state.errors, velocity)]
    time = time_at(piece, fraction)
    lag = _lag_at_edge(system, *lax.stop_gradient((problem, time, state, root)))
    time_error = jnp.where(root.at_edge, lag, shift * (piece.end - piece.start))
    return time, state, Crossing(time_error, Sample(system.merge(state.ys), system.merge(errors)))


def _touches(system: System, problem: Problem[Any], piece: Piece, root: Root) -> Array:
    """Whether the event function comes to rest at zero, as when a tank runs dry."""
    if not isinstance(problem.control, Tolerance):
        # Fixed steps never close in on the edge of f's domain.
        return jnp.array(False)
    own, companions = (rise[root.event] for _, rise in _gaps_and_rises(system, problem, piece))
    first = system.gaps(problem, jnp.zeros_like(piece.end), system.split(problem.y0))[root.event]
    slow = abs(own) * piece.end < _TOUCHING * abs(first) * (piece.end - piece.start)
    return root.happened & slow & (root.at_edge | (abs(companions - own) > _UNLIKE * abs(own)))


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
