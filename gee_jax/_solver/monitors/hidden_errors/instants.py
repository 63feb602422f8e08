"""The state just before a jump, and the errors that it may have."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array, Arrays, added, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece
from gee_jax._solver.jumps.events.roots import Root, root_function
from gee_jax._solver.jumps.events.ties import state_and_slope
from gee_jax._solver.monitors.hidden_errors.noise import Noise, perturbations
from gee_jax._solver.steppers.protocol import SteppedSystem, Trial

# A change of the elapsed time, and of y.
Shift = tuple[Array, Arrays]


class Instant(NamedTuple):
    """A state, and shifts that may take it to the exact one.

    Attributes:
        time, y: The elapsed time, and y.
        error: The shift that ε gives.
        unseen: Shifts by the local error, which counts since ε may be passing through zero.
        rounding: Shifts by the rounding that has gathered.
    """

    time: Array
    y: Arrays
    error: Shift
    unseen: Shift
    rounding: list[Shift]

    def shifted(self, shift: Shift, factor: float = 1.0) -> tuple[Array, Arrays]:
        """The time and y after a multiple of a shift."""
        return self.time + factor * shift[0], added(self.y, [factor * x for x in shift[1]])

    def effects(self, function: Callable[[Array, Arrays], Array]) -> tuple[Array, Array, Array]:
        """The values of a function of time and y, their error, and their rounding.

        The error is 0 where ε has no more effect than rounding, as for a function of t alone.
        """
        values = function(self.time, self.y)
        of_error, unseen, *roundings = (
            abs(function(*self.shifted(x)) - values)
            for x in (self.error, self.unseen, *self.rounding)
        )
        rounding = jnp.stack(roundings).max(axis=0)
        return (
            values,
            jnp.where(of_error + unseen > rounding, of_error + unseen + rounding, 0),
            rounding,
        )


def at_fixed_time(time: Array, y: Arrays, errors: Arrays, trial: Trial, noise: Noise) -> Instant:
    """The instant of a jump whose time is exact."""
    zero = jnp.zeros_like(time)
    local = [x.astype(part.dtype) for x, part in zip(trial.local_error, y)]
    return Instant(
        time, y, (zero, errors), (zero, local), [(zero, x) for x in perturbations(noise, y)]
    )


def at_root(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    root: Root,
    trial: Trial,
    noise: Noise,
) -> Instant:
    """The instant of an event. Each shift also moves it in time, so that it stays on the event."""
    time, errors = (
        piece.time_at(root.fraction),
        system.stepper.interpolate(piece, root.fraction).errors,
    )
    y, slope = state_and_slope(system, problem, piece, root.fraction)
    motion = [scaled(problem.direction, k) for k in slope]
    _, change = jax.linearize(partial(root_function, system, problem, root), time, y)
    rate = change(jnp.ones_like(time), motion)

    def on_event(shift: Shift) -> Shift:
        delay = jnp.where(root.was_pending | (rate == 0), 0, -change(*shift) / rate)
        return delay, added(shift[1], [scaled(delay, k) for k in motion])

    fixed = at_fixed_time(time, y, errors, trial, noise)
    return Instant(
        time, y, on_event(fixed.error), on_event(fixed.unseen), list(map(on_event, fixed.rounding))
    )
