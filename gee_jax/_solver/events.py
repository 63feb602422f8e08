"""Terminal events: spotting a crossing, and locating it within its step."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, scaled, select, with_derivative_of
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Crossing, Piece, Sample
from gee_jax._solver.run import Run
from gee_jax._solver.system import System
from gee_jax._status import Code

# Newton's step leaves a root in place, and each doubles the number of its derivatives that are
# right. Two give the first three.
_NEWTON_STEPS = 2


class Root(NamedTuple):
    """Where in its step an event lies, and which event it is."""

    fraction: Array
    event: Array


def _crossings(system: System, before: Arrays, after: Arrays) -> Arrays:
    """Whether each event function has reached zero in its direction. Leaving zero is no event."""
    return [
        ((a < 0) & (b >= 0) & (direction >= 0)) | ((a > 0) & (b <= 0) & (direction <= 0))
        for direction, a, b in zip(system.plan.directions, before, after)
    ]


def watch(
    system: System, problem: Problem[Any], gaps: Arrays | None, end: Array, y: Arrays
) -> tuple[Array, Arrays | None]:
    """Whether a step crosses an event, and the gaps to remember: those at its start, if it does."""
    if gaps is None:
        return jnp.array(False), None
    at_end = system.gaps(problem, end, y)
    crossed = reduce(jnp.logical_or, _crossings(system, gaps, at_end))
    return crossed, select(crossed, gaps, at_end)


def _time_at(piece: Piece, fraction: Array) -> Array:
    return piece.start + fraction * (piece.end - piece.start)


def first_root(system: System, problem: Problem[Any], run: Run[Any]) -> Root | None:
    """The first event in a run's last step, by bisection down to the last bit."""
    problem, piece, before = lax.stop_gradient((problem, run.point.event_step, run.gaps))
    if piece is None or before is None:
        return None

    def crossed_by(fraction: Array) -> tuple[Array, Root]:
        y = system.plan.stepper.interpolate(piece, fraction).ys
        gaps = system.gaps(problem, _time_at(piece, fraction), y)
        found = jnp.stack(_crossings(system, before, gaps))
        return found.any(), Root(fraction, jnp.argmax(found).astype(jnp.int32))

    def halve(_: int, bracket: tuple[Array, Root]) -> tuple[Array, Root]:
        low, high = bracket
        crossed, middle = crossed_by((low + high.fraction) / 2)
        return select(crossed, (low, middle), (middle.fraction, high))

    def bisect() -> Root:
        bits = jnp.finfo(system.dtype).nmant + 1
        return lax.fori_loop(0, bits, halve, (0 * one, crossed_by(one)[1]))[1]

    one = jnp.ones((), system.dtype)
    return system.if_any(run.code == int(Code.EVENT), bisect, Root(one, jnp.int32(0)))


def locate(
    system: System, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, Crossing]:
    """The event's time and state, differentiable as the root of its function, and their errors."""
    interpolate, fraction = system.plan.stepper.interpolate, root.fraction

    def gap(fraction: Array, y: Arrays) -> Array:
        return lax.select_n(root.event, *system.gaps(problem, _time_at(piece, fraction), y))

    def along_piece(fraction: Array) -> tuple[Array, Arrays]:
        y = interpolate(piece, fraction).ys
        return gap(fraction, y), y

    @jax.jit
    def value_and_rates(at: Array) -> tuple[Array, Array, Arrays]:
        (value, _), (rate, velocity) = jax.jvp(along_piece, (at,), (jnp.ones_like(at),))
        return value, jnp.where(rate == 0, 1, rate), velocity

    for _ in range(_NEWTON_STEPS):
        value, rate, _ = value_and_rates(fraction)
        fraction = with_derivative_of(fraction, fraction - value / rate)
    _, rate, velocity = value_and_rates(fraction)
    state = interpolate(piece, fraction)
    # To first order, y + ε reaches the event this much later than y.
    _, miss = jax.jvp(lambda y: gap(fraction, y), (state.ys,), (state.errors,))
    shift = -miss / rate
    errors = [e + scaled(shift, v) for e, v in zip(state.errors, velocity)]
    crossing = Crossing(
        shift * (piece.end - piece.start), Sample(system.merge(state.ys), system.merge(errors))
    )
    return _time_at(piece, fraction), state, crossing
