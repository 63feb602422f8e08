"""Entries that rise from below the tolerance, which no tightening of the tolerance reaches.

If such an entry feeds its own growth, its relative error while it is small becomes its absolute
error later. So if a pass shows that errors were amplified, the next one gives each entry that rose
an `atol` below its seed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array, at_most
from gee_jax._solver.core.state import NO_DIGITS

# An entry is small where the tolerance asks for fewer than three of its digits. It has risen once
# it is this many times as large.
_SMALL = 1e3


class GrowthHistory(NamedTuple):
    """How each entry in one part of y has grown.

    Attributes:
        lowest: Its smallest size but for zero.
        seed: The small size from which it has risen, or infinity. It is 0 if no digit of that size
            was right, so that the true seed may be any smaller number.
        is_lost: Whether it lost its digits below the tolerance, and has not had any since.
    """

    lowest: Array
    seed: Array
    is_lost: Array


def initial_history(y: Array) -> GrowthHistory:
    """The history at t0."""
    size = abs(y)
    none = jnp.full_like(size, jnp.inf)
    return GrowthHistory(jnp.where(size > 0, size, none), none, jnp.zeros(size.shape, bool))


def history_after(past: GrowthHistory, size: Array, error: Array, allowed: Array) -> GrowthHistory:
    """The history after a step, from the larger size at its ends, |ε| and the tolerance."""
    is_lost = (error > NO_DIGITS**2 * size) & past.is_lost
    is_lost |= (error > NO_DIGITS * size) & (size < allowed)
    lowest = jnp.where(size > 0, at_most(past.lowest, size), past.lowest)
    has_risen = (size > _SMALL * lowest) & (lowest < _SMALL * allowed)
    seed = jnp.where(has_risen, lowest, past.seed)
    seed = jnp.where((past.seed == 0) | (is_lost & (size > _SMALL * allowed)), 0, seed)
    return GrowthHistory(lowest, seed, is_lost)
