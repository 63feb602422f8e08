"""The search of a step's interpolant for the first crossing.

A step is as long as y allows, and an event function may cross zero many times within it. So the
search moves a window over the step, and samples it. The window moves on once the samples show that
each function keeps clear of zero or is monotone. Otherwise the window is halved.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece
from gee_jax._solver.core.system import System
from gee_jax._solver.jumps.events.domain_edge import companion_rests_on_event
from gee_jax._solver.jumps.events.values import (
    EventValues,
    crosses_zero,
    evaluate_on_piece,
    held_on_zero,
    negligible_value,
)
from gee_jax._solver.steppers.protocol import SteppedSystem

# The nodes are uneven, so that no fast oscillation looks slow at all of them.
_NODES = np.array([0, 0.09127, 0.22361, 0.33166, 0.48990, 0.60828, 0.76158, 0.87750, 1])
# Between two nodes, a parabola dips by 0.02 of its change in slope. This allows four times that.
_DIP = 0.08
# Samples of an oscillation that they do not resolve may cluster far from zero by chance. Their
# third differences give them away, and must fit this many times into that distance.
_ROUGHNESS = 2.0
# After this many windows in one step, the samples are believed.
_MOST_WINDOWS = 4096


class SearchResult(NamedTuple):
    """What the search of one step has found.

    Attributes:
        crossed: Whether an event occurs: y crosses, y + ε rests on an event, or one is pending.
        reached: The bracket of the first crossing if y crosses, and otherwise the step's end.
        clearance: How near to zero each function came where it turned back without crossing.
        rates: For each function that crosses, its rate of change per fraction of the step.
        overshoot: How far past zero such a function would turn back, if it is slowing down.
    """

    crossed: Array
    reached: EventValues
    clearance: Array
    rates: Array
    overshoot: Array


class _Window(NamedTuple):
    """The search's loop.

    Attributes:
        result: What is known up to the fraction `result.reached.low`.
        width: The width of the window that starts there.
        sampled: How many windows have been sampled.
        going: Whether the search goes on.
    """

    result: SearchResult
    width: Array
    sampled: Array
    going: Array


def search_step(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    start: EventValues,
    wanted: Array,
    terminal: Array,
) -> SearchResult:
    """Search a step where that is wanted. `terminal` marks functions that would end the solve."""
    sample = jax.jit(partial(evaluate_on_piece, system, problem, piece))
    narrowest = float(jnp.finfo(system.dtype).eps) ** 0.5

    def sample_window(window: _Window) -> _Window:
        result, width, count, _ = window
        low, before = result.reached.low, result.reached.values
        high = jnp.minimum(low + width, 1)
        fractions = [low, *(low + float(x) * (high - low) for x in _NODES[1:-1]), high]
        samples = [before, *(held_on_zero(sample(x), before, start.noise) for x in fractions[1:])]
        resolved, clearance, bend = _shape(samples)
        exhausted = count >= _MOST_WINDOWS
        believed = resolved.all() | (width <= narrowest) | exhausted
        crossed, reached, rates = _first_bracket(system, result.reached, fractions, samples)
        slopes = rates * (high - low)
        overshoot = jnp.where(bend > 0, slopes * (slopes / (2 * bend)), jnp.inf)
        clearance = jnp.where(exhausted, 0, jnp.minimum(result.clearance, clearance))
        found = SearchResult(crossed, reached, clearance, rates, overshoot)
        result = select(believed, found, result)
        width = jnp.where(believed, 2 * (high - low), (high - low) / 2)
        going = ~believed | (~crossed & (high < 1))
        return select(window.going, _Window(result, width, count + 1, going), window)

    one, far = jnp.ones((), system.dtype), jnp.full_like(start.values, jnp.inf)
    nothing = SearchResult(jnp.array(False), start._replace(low=0 * one), far, far, far)
    result = lax.while_loop(
        lambda window: system.lanes.vote(window.going),
        sample_window,
        _Window(nothing, one, jnp.int32(0), wanted),
    ).result
    rests = companion_rests_on_event(system, problem, piece, result.reached.values)
    occurs = (rests & terminal).any()
    occurs = occurs if start.pending is None else occurs | start.pending.any()
    return result._replace(crossed=result.crossed | (wanted & occurs))


def _shape(samples: Arrays) -> tuple[Array, Array, Array]:
    """Whether the samples show all crossings of each function, its clearance, and how it slows.

    The last is the fall in the size of its slope over the window.
    """
    values = jnp.stack(samples)
    slopes = (values[1:] - values[:-1]) * np.asarray(1 / np.diff(_NODES), values.dtype)[:, None]
    spans = np.asarray(0.25 / (_NODES[2:] - _NODES[:-2]), values.dtype)[:, None]
    curvatures = (slopes[1:] - slopes[:-1]) * spans
    curvature = abs(curvatures).max(axis=0)
    roughness = abs(curvatures[1:] - curvatures[:-1]).max(axis=0)
    distance = jnp.maximum(values.min(axis=0), -values.max(axis=0))
    monotone = abs(slopes).min(axis=0) > curvature
    stays_clear = distance >= _DIP * curvature + _ROUGHNESS * roughness
    turns = ~monotone & (distance > negligible_value(distance))
    # No narrower window would make sense of a function that is not finite.
    resolved = monotone | stays_clear | ~jnp.isfinite(curvature)
    return resolved, jnp.where(turns, distance, jnp.inf), abs(slopes[0]) - abs(slopes[-1])


def _first_bracket(
    system: System, known: EventValues, fractions: Arrays, samples: Arrays
) -> tuple[Array, EventValues, Array]:
    """The `crossed`, `reached` and `rates` of a `SearchResult` for one window."""
    crossed, reached = jnp.array(False), known._replace(values=samples[-1], low=fractions[-1])
    rates = jnp.full_like(known.values, jnp.inf)
    for i in reversed(range(len(samples) - 1)):
        which = crosses_zero(system, samples[i], samples[i + 1])
        rate = abs(samples[i + 1] - samples[i]) / (fractions[i + 1] - fractions[i])
        here, rates = which.any(), jnp.where(which, rate, rates)
        bracket = known._replace(values=samples[i], low=fractions[i], high=fractions[i + 1])
        crossed, reached = crossed | here, select(here, bracket, reached)
    return crossed, reached, rates
