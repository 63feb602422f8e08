"""The time and state at a root, with their errors and their derivatives.

The exact solution crosses a little later or earlier than y does. For an event function g, that
delay is −(∂g/∂y·ε)/(dg/dt) to first order, and it is the estimate of the error of the event's time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, added, scaled, select, with_derivative_of
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece, Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.jumps.events.domain_edge import only_touches_zero, time_error_at_edge
from gee_jax._solver.jumps.events.resets import on_sides
from gee_jax._solver.jumps.events.roots import Root, root_function
from gee_jax._solver.jumps.events.values import rounding_noise
from gee_jax._solver.steppers.protocol import SteppedSystem

# A step of Newton's method leaves a root in place, but doubles the number of its derivatives that
# are right. Two steps give the first three.
_NEWTON_STEPS = 2
# A function that is past zero by this share of its rounding noise is so however it is computed.
_PAST_SHARE = 0.25


class AtEvent(NamedTuple):
    """An event's results besides its time.

    Attributes:
        time_error: The estimate of the exact event's time less the computed one.
        state: The leaves of y there, and of the exact event's state less y.
    """

    time_error: Array
    state: Sample


class _Tangent(NamedTuple):
    """The linearisation of an event at its root. Rates are per fraction of the step.

    Attributes:
        fraction: How far through the step the root lies, with its derivatives.
        value, rate: The event function there, and its rate of change.
        velocity: The rate of change of y.
    """

    fraction: Array
    value: Array
    rate: Array
    velocity: Arrays

    def moved(self, values: Arrays, shift: Array) -> Arrays:
        """The values, plus the change of y over a shift in the fraction."""
        return added(values, [scaled(shift, v) for v in self.velocity])


def locate_terminal_event(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, AtEvent]:
    """The time and state at which an event ends the solve, and their errors."""
    touches = only_touches_zero(system, *lax.stop_gradient((problem, piece, root)))
    time, state, tangent = _at_root(system, problem, piece, root, no_derivative=touches)
    # The fraction has a last bit, and y may have finer ones. A restart from y must be on the event.
    state = state._replace(ys=added(state.ys, _move_to_level(system, tangent, 0.0)))
    delay = _delay(piece, root, _value_and_error(system, problem, time, state, root)[1], tangent)
    at_edge = time_error_at_edge(system, *lax.stop_gradient((problem, time, state, root)))
    time_error = jnp.where(root.at_edge, at_edge, delay * (piece.end - piece.start))
    errors = tangent.moved(state.errors, delay)
    return time, state, AtEvent(time_error, Sample(system.merge(state.ys), system.merge(errors)))


def locate_crossing(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, root: Root
) -> tuple[Array, Sample, Array, Arrays]:
    """The time and state to go on from, the error of that time, and the error of the event's state.

    y is put just past zero, so that a reset can tell from y which function has crossed. ε takes
    that move back, and the rounding of the time too, since such errors add up over many crossings.
    """
    time, state, tangent = _at_root(system, problem, piece, root, no_derivative=jnp.array(False))
    length = piece.end - piece.start
    constants, instant, y = lax.stop_gradient((problem, time, state.ys))
    noise = rounding_noise(system, partial(root_function, system, constants, root, instant), y)
    past_zero = jnp.sign(tangent.rate) * _PAST_SHARE * noise
    past_zero += system.epsilon * tangent.rate
    ys = added(state.ys, _move_to_level(system, tangent, jnp.where(root.was_pending, 0, past_zero)))
    if root.tie and system.model.reset_levels:
        ys = on_sides(system, problem, time, ys, root.tie.sides, root.tie.margins)
    time_rounding = (time - piece.start) / jnp.where(length > 0, length, 1) - tangent.fraction
    errors = [e - lax.stop_gradient(new - old) for e, new, old in zip(state.errors, ys, state.ys)]
    errors = tangent.moved(errors, jnp.where(length > 0, lax.stop_gradient(time_rounding), 0))
    value, error = _value_and_error(system, problem, time, Sample(ys, errors), root)
    delay = _delay(piece, root, lax.stop_gradient(value) + error, tangent)
    return time, Sample(ys, errors), delay * length, tangent.moved(errors, delay)


def _delay(piece: Piece, root: Root, excess: Array, tangent: _Tangent) -> Array:
    """The fraction of the step by which y + ε crosses later, where its function has this value."""
    own, length = -excess / tangent.rate, piece.end - piece.start
    if root.tie is None:
        return own
    return jnp.where(root.was_pending, root.tie.time_error / jnp.where(length > 0, length, 1), own)


def _at_root(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, root: Root, no_derivative: Array
) -> tuple[Array, Sample, _Tangent]:
    """The time and state at a root, differentiable by the implicit function theorem."""

    def along_piece(fraction: Array) -> tuple[Array, Arrays]:
        state = _near_root(system, piece, fraction)
        leader = select(root.at_edge & root.companion_first, state.companion, state.ys)
        return root_function(system, problem, root, piece.time_at(fraction), leader), state.ys

    @jax.jit
    def linearised(fraction: Array) -> _Tangent:
        (value, _), (rate, velocity) = jax.jvp(along_piece, (fraction,), (jnp.ones_like(fraction),))
        # An event that was pending stays where it is.
        rate = jnp.where((rate == 0) | root.was_pending, 1, rate)
        return _Tangent(fraction, jnp.where(root.was_pending, 0, value), rate, velocity)

    fraction = root.fraction
    for _ in range(_NEWTON_STEPS):
        _, value, rate, _ = linearised(fraction)
        newton = fraction - (value - lax.stop_gradient(value)) / rate
        fraction = with_derivative_of(fraction, newton)
    tangent = linearised(_with_nan_derivative(fraction, no_derivative))
    state = _near_root(system, piece, tangent.fraction)
    return piece.time_at(tangent.fraction), state, tangent


def _near_root(system: SteppedSystem, piece: Piece, fraction: Array) -> Sample:
    """The state at a fraction of a piece, with a rate of change that y's rounding does not spoil.

    Over a very short step, y changes only in its last digits, and ε holds the rest of that change.
    """
    shift, moves = fraction - lax.stop_gradient(fraction), []
    for y, before, after in zip(*lax.stop_gradient((*piece.before, piece.after.errors))):
        is_rounding = abs(after - before) <= jnp.finfo(y.dtype).eps * abs(y)
        moves.append(scaled(shift, jnp.where(is_rounding, after - before, 0)))
    ys, errors = system.stepper.interpolate(piece, fraction)
    return Sample(added(ys, moves), list(map(lax.sub, errors, moves)))


def _move_to_level(system: System, tangent: _Tangent, level: Array | float) -> Arrays:
    """The move along y's path that takes the event function to a level, if that move is tiny."""
    shift = (level - tangent.value) / tangent.rate
    shift = jnp.where(abs(shift) < system.epsilon**0.5, shift, 0)
    return lax.stop_gradient([scaled(shift, v) for v in tangent.velocity])


def _value_and_error(
    system: SteppedSystem, problem: Problem[Any], time: Array, state: Sample, root: Root
) -> tuple[Array, Array]:
    """The event function at y, and what ε adds to it to first order."""
    both = jax.jvp(partial(root_function, system, problem, root, time), [state.ys], [state.errors])
    value, error = (jnp.where(root.at_edge | root.was_pending, 0, x) for x in both)
    return value, error


@jax.custom_jvp
def _with_nan_derivative(x: Array, condition: Array) -> Array:
    """x, whose derivative is NaN where the condition holds."""
    return x


_with_nan_derivative.defjvps(
    lambda v, _, x, condition: jnp.where(condition, jnp.nan, jnp.ones_like(x)) * v, None
)
