"""Components that grow from below `atol`, which no tightening of the tolerance reaches.

Their relative error while they are small becomes their absolute error later. So the next pass gives
each such component an `atol` of its own, below its seed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._solver.arrays import Array, at_least, scaled
from gee_jax._solver.controllers.resolution import NO_DIGITS
from gee_jax._solver.controllers.tolerance import Tolerance
from gee_jax._solver.passes.rounding import Noise
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Piece

# A component is small where the steps' tolerance asks for fewer than three of its digits.
_SMALL = 1e3
# What a component drives itself grows at a steady or rising rate, where what others drive starts
# like a power of t, at a falling rate. The rate may fall by this factor in a step.
_STEADY = 0.98
# Growth by this many powers of e is no accident of one step.
_SUSTAINED = 2.0


class Seed(NamedTuple):
    """The history of one part of y.

    Attributes:
        peak, low: Its largest amplitude, and its smallest but for zero. `low` is 0 if it grew back
            from where no digit was right, so that its true seed may be any smaller number.
        gain: The logarithm of its growth by itself, while small. Once sustained, it stays.
        rate: Its rate of growth at the start of the last step.
    """

    peak: Array
    low: Array
    gain: Array
    rate: Array


def first_seed(y: Array) -> Seed:
    """At t0."""
    size = abs(y)
    return Seed(
        size, jnp.where(size > 0, size, jnp.inf), jnp.zeros_like(size), jnp.zeros_like(size)
    )


def stepped(
    problem: Problem[Tolerance],
    piece: Piece,
    past: Seed,
    y: Array,
    error: Array,
    slope: Array,
    noise: Noise,
    allowed: Array,
) -> Seed:
    """The history after a step, from y, ε and the slope at its start."""
    size, rate = abs(y), scaled(problem.direction, slope / (y + error)).real
    lost, faded = abs(error) > NO_DIGITS * size, _SMALL * size < past.peak
    # Without digits and without a past, it is rounding noise, which no step could resolve.
    grows = (
        (past.rate > 0)
        & (rate >= _STEADY * past.rate)
        & (size < _SMALL * allowed)
        & (faded | ~lost)
    )
    gain = past.gain + scaled(piece.end - piece.start, past.rate)
    gain = jnp.where(grows, gain, jnp.where(rate > 0, past.gain, 0))
    low = jnp.where((noise.envelope > 0) & (noise.envelope < past.low), noise.envelope, past.low)
    return Seed(
        at_least(past.peak, noise.envelope),
        jnp.where(grows & lost & (gain >= _SUSTAINED), 0, low),
        jnp.where(past.gain >= _SUSTAINED, past.gain, gain),
        rate,
    )


def has_risen(seed: Seed, y0: Array) -> Array:
    """Whether a component has risen far above its low. One that starts at zero always does."""
    return ((seed.peak > _SMALL * seed.low) & (y0 != 0)).any()


def is_blind(seed: Seed) -> Array:
    """Whether a component grew back from a value that had no correct digit."""
    return (seed.low == 0).any()


def lowered(
    seed: Seed, envelope: Array, atol: Array, relative: Array, scale: Array, stalled: Array
) -> Array:
    """The next pass's atol. If tightening has `stalled`, any rise from a small low is growth."""
    rose = (envelope > _SMALL * seed.low) & (seed.low < _SMALL * scaled(scale, atol))
    grew = (seed.gain >= _SUSTAINED) | (stalled & rose)
    return jnp.where(grew, jnp.minimum(atol, scaled(relative, seed.low)), atol)
