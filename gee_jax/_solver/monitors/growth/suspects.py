"""The entries that may be growing faster than a step follows, as read from its own stages."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import (
    Array,
    Arrays,
    any_entry,
    at_most,
    direction_of,
    scaled,
)
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.core.tolerance import Tolerance, allowed_over_step
from gee_jax._solver.monitors.protocol import (
    BAD_MISS,
    Step,
)
from gee_jax._solver.steppers.protocol import SteppedSystem

# A step follows a growing entry if Δt times the growth rate of its slope is at most this, or if its
# local error is under this share of its change.
MOST_GROWTH, _RESOLVED = 0.9, 4e-5
# `LocalTol` leaves an entry to the tolerance once that is under this many √rtol of its change in a
# step. A seed then keeps about half of the digits that were asked for.
_VISIBLE = 10.0
# An entry that moves this many times as far as its first slope says may have begun to grow.
_SURGE = 4.0


class Suspects(NamedTuple):
    """The entries that may be growing, and that are not left to the tolerance.

    Attributes:
        early: Those that speed up as the step starts, or whose slope would double them in the step.
        late: The others that move much further than their first slope would take them.
    """

    early: Arrays
    late: Arrays


def find_suspects(
    system: SteppedSystem, problem: Problem[Tolerance], step: Step, small: Arrays
) -> Suspects:
    """The suspects of one step, given which of its changes `are_small`."""
    trial, found, changes = step.trial, Suspects([], []), _changes_along_slopes(system, step)
    for i, (y, move) in enumerate(zip(step.before.ys, euler_moves(problem, step))):
        early = (along(trial.slope[i], trial.slope_change[i]) > 0) | (along(y, move) > lax.abs(y))
        expected = lax.abs(move)
        if system.method.implicit:
            # An entry near an extremum moves by its curvature. With a stiff Jacobian, the test for
            # feedback could not tell that from growth.
            expected += scaled(step.interval.size / 2, lax.abs(trial.slope_change[i]))
        late = ~early & (lax.abs(changes[i]) > _SURGE * expected) & (move != 0)
        counts = small[i] | (problem.control.pass_atol is not None)
        found.early.append(early & counts)
        found.late.append(late & counts)
    return found


def _changes_along_slopes(system: SteppedSystem, step: Step) -> Arrays:
    """The changes that match the trial's slopes, which an implicit step reads off its halves."""
    change, share = step.trial.change, system.method.companion_share
    if not system.method.implicit:
        return change.ys
    return [of_y + share * of_error for of_y, of_error in zip(*change)]


def euler_moves(problem: Problem[Tolerance], step: Step) -> Arrays:
    """How far the first slope would take each entry in the step."""
    return [scaled(problem.direction * step.interval.size, k) for k in step.trial.slope]


def are_small(
    system: SteppedSystem, problem: Problem[Tolerance], changes: Arrays, *ends: Arrays
) -> Arrays:
    """Which entries change by too little for the tolerance to follow them."""
    share = _VISIBLE * jnp.sqrt(problem.control.relative(system.dtype))
    allowed = allowed_over_step(system, problem.control, *ends)
    return [scaled(share, lax.abs(change)) < a for change, a in zip(changes, allowed)]


def move_beyond_rounding(system: SteppedSystem, step: Step, rate: Array) -> Arrays:
    """Which entries an implicit step's halves have moved by more than the rounding in f can.

    At rest, the terms of f cancel. They are as large as y times a `rate` in f's Jacobian, and a
    long step gathers their rounding. That noise speeds up and slows down at random.
    """
    gathered = 1 + step.interval.size * jnp.where(jnp.isfinite(rate), rate, 0)
    noise = NOISE_ROUNDINGS * system.epsilon * gathered
    changes = _changes_along_slopes(system, step)
    return [lax.abs(dy) > scaled(noise, lax.abs(y)) for y, dy in zip(step.before.ys, changes)]


def along(slope: Array, change: Array) -> Array:
    """The part of a change that lies along the slope. A product of the two could underflow."""
    return (direction_of(slope).conj() * change).real


def _thresholds(system: SteppedSystem, problem: Problem[Tolerance]) -> tuple[Array, Array]:
    """`MOST_GROWTH` and `_RESOLVED` for this pass."""
    refinement = problem.control.refinement
    return MOST_GROWTH * refinement, _RESOLVED * refinement**system.method.order


def may_be_unresolved(
    system: SteppedSystem, problem: Problem[Tolerance], step: Step, suspects: Suspects
) -> Array:
    """Whether the limit could be large enough to hold back the next step. It takes no division."""
    trial, (growth, error) = step.trial, (x / BAD_MISS for x in _thresholds(system, problem))
    unresolved = (
        (
            late
            | (early & (lax.abs(trial.slope_change[i]) > scaled(growth, lax.abs(trial.slope[i]))))
        )
        & (lax.abs(trial.local_error[i]) > scaled(error, lax.abs(trial.change.ys[i])))
        for i, (early, late) in enumerate(zip(*suspects))
    )
    return any_entry(unresolved)


def own_limits(
    system: SteppedSystem, problem: Problem[Tolerance], step: Step, suspects: Suspects
) -> Arrays:
    """For each entry, a limit that is above 1 if it is a suspect that the step does not follow."""
    trial, (most_growth, most_error), limits = step.trial, _thresholds(system, problem), []
    for i, (early, late) in enumerate(zip(*suspects)):
        growth = scaled(1 / most_growth, lax.abs(trial.slope_change[i]) / lax.abs(trial.slope[i]))
        share = scaled(1 / most_error, lax.abs(trial.local_error[i]) / lax.abs(trial.change.ys[i]))
        limits.append(jnp.where(early, at_most(growth, share), jnp.where(late, share, 0)))
    return limits
