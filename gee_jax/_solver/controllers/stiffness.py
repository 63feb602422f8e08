"""Noticing that stability, and not accuracy, sets an explicit method's steps."""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._solver.arrays import Array

# A step is held back if Δt·|λ| is past this share of the stability interval. Accuracy keeps it
# well below, at any tolerance that gives a correct digit.
_HELD_SHARE = 0.3
# One estimate of Δt·|λ| may be large by chance. A streak gains one for a step that is held back and
# loses one for another, and means stiffness from this length on.
_STREAK = 16
# A stiff solve starts over, and its steps cost several explicit ones. So it takes over only if this
# many steps are left at least, and this many times those taken.
_FEWEST_LEFT, _RESTART = 150, 2


class Stiffness(NamedTuple):
    """The current streak, and the steps that were held back within long ones."""

    streak: Array
    held: Array


def no_stiffness() -> Stiffness:
    """Before the first step."""
    return Stiffness(jnp.int32(0), jnp.int32(0))


def noted(past: Stiffness, signal: Array, stirring: Array, interval: float) -> Stiffness:
    """The record after an attempt whose signal is Δt·J times `stirring`, given their norms."""
    held = signal > (_HELD_SHARE * interval) * stirring
    streak = jnp.clip(past.streak + jnp.where(held, jnp.int32(1), -1), 0, _STREAK)
    return Stiffness(streak, past.held + (streak == _STREAK).astype(jnp.int32))


def is_worth_leaving(
    record: Stiffness, attempts: Array, dt: Array, remaining: Array, max_steps: int
) -> Array:
    """Whether a stiff method would finish sooner, or this one not at all."""
    taken = attempts.astype(dt.dtype)
    affordable = jnp.minimum(jnp.maximum(_RESTART * taken, _FEWEST_LEFT), (max_steps - taken) / 2)
    return (record.streak == _STREAK) & (remaining > affordable * dt)
