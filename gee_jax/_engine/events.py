"""Terminal events: spotting a crossing, and locating it within its step."""

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.plan import Array, Arrays, Crossing, Piece, Plan, Sample
from gee_jax._engine.step import interpolate
from gee_jax._engine.system import Frame, System


def crossings(plan: Plan, before: Arrays, after: Arrays) -> Arrays:
    """Whether each event function has reached zero in its direction. Leaving zero is no event."""
    return [
        ((a < 0) & (b >= 0) & (direction >= 0)) | ((a > 0) & (b <= 0) & (direction <= 0))
        for direction, a, b in zip(plan.directions, before, after)
    ]


def _time_at(piece: Piece, theta: Array) -> Array:
    return piece.start + theta * (piece.end - piece.start)


def _gaps_at(system: System, frame: Frame, piece: Piece, theta: Array) -> Arrays:
    return system.gaps(frame, _time_at(piece, theta), interpolate(piece, theta).ys)


def first_root(system: System, frame: Frame, piece: Piece, before: Arrays) -> tuple[Array, Array]:
    """The fraction of the piece at which the first event happens, by bisection, and which it is."""
    frame, piece = lax.stop_gradient((frame, piece))

    def crossed(theta: Array) -> Array:
        return jnp.stack(crossings(system.plan, before, _gaps_at(system, frame, piece, theta)))

    def halve(_: int, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, index = bracket
        middle = (low + high) / 2
        found = crossed(middle)
        earlier = (low, middle, jnp.argmax(found, axis=0).astype(jnp.int32))
        return lanes.select(found.any(axis=0), earlier, (middle, high, index))

    one = jnp.ones_like(piece.end)
    whole = (0 * one, one, jnp.argmax(crossed(one), axis=0).astype(jnp.int32))
    _, theta, index = lax.fori_loop(0, jnp.finfo(system.dtype).nmant + 1, halve, whole)
    return theta, index


def locate(
    system: System, frame: Frame, piece: Piece, theta: Array, index: Array
) -> tuple[Array, Sample, Crossing]:
    """The event's time and state, differentiable as the root of its function, and their errors."""

    def gap(theta: Array, y: Arrays) -> Array:
        return lax.select_n(index, *system.gaps(frame, _time_at(piece, theta), y))

    def along_piece(theta: Array) -> tuple[Array, Arrays]:
        y = interpolate(piece, theta).ys
        return gap(theta, y), y

    def value_and_rates(theta: Array) -> tuple[Array, Array, Arrays]:
        (value, _), (rate, velocity) = jax.jvp(along_piece, (theta,), (jnp.ones_like(theta),))
        return value, jnp.where(rate == 0, 1, rate), velocity

    # Newton's step leaves a root in place, and two give it first to third derivatives.
    for _ in range(2):
        value, rate, _ = value_and_rates(theta)
        theta = lanes.with_derivative_of(theta, theta - value / rate)
    _, rate, velocity = value_and_rates(theta)
    state = interpolate(piece, theta)
    _, miss = jax.jvp(lambda y: gap(theta, y), (state.ys,), (state.errors,))
    shift = -miss / rate
    errors = [e + lanes.times(shift, v) for e, v in zip(state.errors, velocity)]
    crossing = Crossing(
        shift * (piece.end - piece.start), Sample(system.merge(state.ys), system.merge(errors))
    )
    return _time_at(piece, theta), state, crossing
