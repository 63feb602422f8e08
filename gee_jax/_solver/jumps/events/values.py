"""The values of the event functions, and when such a value counts as zero."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays, added, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.core.state import Piece, Point
from gee_jax._solver.core.system import System
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.program import tangent

# The rounding of y is tried in this many fixed random directions, in case one of them cancels.
_DIRECTIONS = 3


class EventValues(NamedTuple):
    """The event functions at the current time; or, once one has crossed, just before it did.

    Attributes:
        values: The value of each function.
        noise: How far from zero rounding may leave a function that starts on zero.
        low, high: The fractions of the last step between which a crossing lies.
        pending: Which functions are past zero already, as after an impulse. It is None for a model
            in which that cannot happen.
    """

    values: Array
    noise: Array
    low: Array
    high: Array
    pending: Array | None


def evaluate_events(system: System, problem: Problem[Any], elapsed: Array, y: Arrays) -> Array:
    """The value of each event function."""
    t = problem.time_in_span(elapsed)
    return jnp.concatenate(system.call(system.events.function, t, y, problem.params))


def evaluate_on_piece(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, fraction: Array
) -> Array:
    """The value of each event function at a fraction of a step."""
    y = system.stepper.interpolate(piece, fraction).ys
    return evaluate_events(system, problem, piece.time_at(fraction), y)


def crosses_zero(system: System, before: Array, after: Array) -> Array:
    """Whether each function has reached zero in its direction. Leaving zero is no crossing."""
    directions = system.events.directions
    rises, falls = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
    return (rises & (directions >= 0)) | (falls & (directions <= 0))


def signed_zero(sides: Array) -> Array:
    """The tiny value that stands for a function that is on zero, but counts as on one side."""
    return jnp.sign(sides) * negligible_value(sides)


def negligible_value(like: Array) -> float:
    """The size up to which a value of this dtype counts as zero."""
    return float(jnp.finfo(like.dtype).tiny / jnp.finfo(like.dtype).eps)


def is_on_zero(values: Array) -> Array:
    """Whether each function has yet to leave zero."""
    return abs(values) <= negligible_value(values)


def held_on_zero(values: Array, before: Array, noise: Array) -> Array:
    """New values, in which a function that was on zero stays there until it clears its noise."""
    return jnp.where(is_on_zero(before) & (abs(values) <= noise), before, values)


def rounding_noise(system: System, problem: Problem[Any], time: Array, y: Arrays) -> Array:
    """How far the rounding of y can move each event function."""
    random, share = np.random.default_rng(0), NOISE_ROUNDINGS * system.epsilon

    def perturbed() -> Arrays:
        return [a + a * np.asarray(random.uniform(-share, share, a.shape), a.dtype) for a in y]

    moved = [evaluate_events(system, problem, time, perturbed()) for _ in range(_DIRECTIONS)]
    changes = abs(jnp.stack(moved) - evaluate_events(system, problem, time, y)[None])
    return jnp.nan_to_num(changes.max(axis=0), posinf=0)


def values_rates_and_noise(
    system: System, problem: Problem[Any], time: Array, y: Arrays, slope: Arrays
) -> tuple[Array, Array, Array]:
    """The event functions, their rates of change, and their noise from the rounding of y and t."""
    velocity = (jnp.ones_like(time), [scaled(problem.direction, k) for k in slope])
    values, rates = tangent(
        system.events.function, lambda x: evaluate_events(system, problem, *x), (time, y), velocity
    )
    rates = jnp.nan_to_num(rates)
    time_noise = NOISE_ROUNDINGS * jnp.finfo(system.dtype).eps * (abs(problem.t0) + time) / 4
    noise = jnp.maximum(rounding_noise(system, problem, time, y), time_noise * abs(rates))
    return values, rates, noise


def initial_event_values(system: System, problem: Problem[Any], point: Point) -> EventValues:
    """The event functions at t0, where a value that is zero but for rounding counts as zero."""
    model, y, zero = system.model, point.state.ys, point.time
    values = evaluate_events(system, problem, zero, y)
    slope = point.reused[0] if point.reused else system.slope(problem, problem.t0, y)
    time_size = abs(problem.t0) / 4 + system.epsilon * problem.time_scale(1.0)
    instant = NOISE_ROUNDINGS * jnp.finfo(system.dtype).eps * time_size
    moved = added(y, [scaled(problem.direction * instant, k) for k in slope])
    later = evaluate_events(system, problem, instant, moved)
    # A function that falls from a pole at t0 changes by all of its value, but is nowhere near zero.
    approaches = (jnp.sign(later) == jnp.sign(values)) & (abs(later) < abs(values))
    drift = jnp.where(approaches, 0, jnp.nan_to_num(abs(later - values), posinf=0))
    noise = jnp.maximum(drift, rounding_noise(system, problem, zero, y))
    on_zero: Array | int = 0
    if model.max_crossings:
        # A ball that starts on the floor may be back there within the first step.
        on_zero = signed_zero(values_rates_and_noise(system, problem, zero, y, slope)[1])
    pending = (values <= 0) & system.events.steady if model.has_pending_events else None
    values = jnp.where(abs(values) <= noise, on_zero, values)
    return EventValues(values, noise, zero, zero + 1, pending)


def values_after_impulse(
    system: System, problem: Problem[Any], time: Array, y: Arrays, before: EventValues
) -> EventValues:
    """The values after an impulse. If it takes a function across zero, that event is pending."""
    assert before.pending is not None
    values = held_on_zero(evaluate_events(system, problem, time, y), before.values, before.noise)
    pending = before.pending | crosses_zero(system, before.values, values)
    return before._replace(values=values, pending=pending)
