"""Components that grow from a seed below `atol`, which no tightening of the tolerance reaches.

The relative error of such a component while it is small becomes its absolute error later. So the
next pass gives each of them an `atol` of its own, below its seed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array, at_least, scaled
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.monitors.growth import NO_DIGITS

# A component is small where the steps' tolerance asks for fewer than three of its digits.
_SMALL = 1e3
# A component that drives itself grows at a steady or rising rate. One that others drive starts like
# a power of t, at a falling rate. A rate counts as steady down to this factor in a step.
_STEADY = 0.98
# Growth by this many powers of e is no accident of one step.
_SUSTAINED = 2.0


class GrowthHistory(NamedTuple):
    """How each entry in one part of y has grown.

    Attributes:
        highest, lowest: Its largest amplitude, and its smallest but for zero. `lowest` is 0 if it
            grew back from where no digit was right, so that its seed may be any smaller number.
        log_growth: The logarithm of its growth by itself while small. Once sustained, it stays.
        rate: Its rate of growth at the start of the last step.
    """

    highest: Array
    lowest: Array
    log_growth: Array
    rate: Array


def initial_history(y: Array) -> GrowthHistory:
    """The history at t0."""
    size = abs(y)
    zero = jnp.zeros_like(size)
    return GrowthHistory(size, jnp.where(size > 0, size, jnp.inf), zero, zero)


def history_after(
    problem: Problem[Tolerance],
    interval: Interval,
    past: GrowthHistory,
    y: Array,
    error: Array,
    slope: Array,
    allowed: Array,
    amplitude: Array,
) -> GrowthHistory:
    """The history after a step, from the values at its start and the amplitude at its end."""
    size, rate = abs(y), scaled(problem.direction, slope / (y + error)).real
    no_digits, has_decayed = abs(error) > NO_DIGITS * size, _SMALL * size < past.highest
    grows = (past.rate > 0) & (rate >= _STEADY * past.rate) & (size < _SMALL * allowed)
    # A component without digits that was never larger is rounding noise, which no step resolves.
    grows &= has_decayed | ~no_digits
    growth = past.log_growth + scaled(interval.end - interval.start, past.rate)
    growth = jnp.where(grows, growth, jnp.where(rate > 0, past.log_growth, 0))
    lowest = jnp.where((amplitude > 0) & (amplitude < past.lowest), amplitude, past.lowest)
    return GrowthHistory(
        highest=at_least(past.highest, amplitude),
        lowest=jnp.where(grows & no_digits & (growth >= _SUSTAINED), 0, lowest),
        log_growth=jnp.where(past.log_growth >= _SUSTAINED, past.log_growth, growth),
        rate=rate,
    )


def has_risen(history: GrowthHistory, y0: Array) -> Array:
    """Whether any entry has risen far above its lowest value. One that starts at 0 always has."""
    return ((history.highest > _SMALL * history.lowest) & (y0 != 0)).any()


def seed_is_unknown(history: GrowthHistory) -> Array:
    """Whether any entry grew back from a value that had no correct digit."""
    return (history.lowest == 0).any()


def seeds(history: GrowthHistory) -> Array:
    """The lowest value of each entry that grew by itself, and infinity for the others."""
    return jnp.where(history.log_growth >= _SUSTAINED, history.lowest, jnp.inf)


def possible_seeds(history: GrowthHistory, amplitude: Array, atol: Array) -> Array:
    """The lowest value of each entry that ends far above a small one, and else infinity."""
    rose = (amplitude > _SMALL * history.lowest) & (history.lowest < _SMALL * atol)
    return jnp.where(rose, history.lowest, jnp.inf)
