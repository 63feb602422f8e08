"""The search of a step's interpolant for the first crossing.

A step is as long as y allows, and an event function may cross zero many times within it. So the
search moves a window over the step, and samples it. It goes on once the samples show that each
function keeps clear of zero or is monotone, and else halves the window.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, added, scaled, select
from gee_jax._solver.problem import Problem
from gee_jax._solver.program import tangent
from gee_jax._solver.results import Piece
from gee_jax._solver.run import Lookout, Point
from gee_jax._solver.system import System

# Uneven, so that no fast oscillation looks slow at all of them.
_NODES = np.array([0, 0.09127, 0.22361, 0.33166, 0.48990, 0.60828, 0.76158, 0.87750, 1])
# Between two nodes, a parabola dips by 0.02 of its change in slope. This allows four times that.
_DIP = 0.08
# Samples of an oscillation that they do not resolve may cluster far from zero by chance. Their
# third differences give them away, and must fit this many times into that distance.
_ROUGHNESS = 2.0
# After this many windows in one step, the samples are taken at their word.
_MOST_WINDOWS = 4096
# A function within this many roundings of zero at t0 is on its event, as after a restart there.
_START_ROUNDINGS = 16
# The rounding of y is tried in this many fixed random directions, lest one of them cancel in g.
_DIRECTIONS = 3


class Found(NamedTuple):
    """The outcome of a step's search.

    Attributes:
        crossed: Whether y crosses, or y + ε stands on an event, or one is due.
        lookout: If y crosses, it brackets the crossing. Otherwise `low` and its gaps are the end's.
        clearance: How near to zero each function came where it turned back without crossing.
        rates: How fast each function that crosses does so, for each fraction of the step.
    """

    crossed: Array
    lookout: Lookout
    clearance: Array
    rates: Array


class _Window(NamedTuple):
    """The search has reached `found.lookout.low`, and looks `width` further."""

    found: Found
    width: Array
    looks: Array
    going: Array


def crossings(system: System, before: Array, after: Array) -> Array:
    """Whether each event function has reached zero in its direction. Leaving zero is no event."""
    directions = system.plan.for_each_gap("direction")
    rises, falls = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
    return (rises & (directions >= 0)) | (falls & (directions <= 0))


def time_at(piece: Piece, fraction: Array) -> Array:
    """The elapsed time at a fraction of a piece."""
    return piece.start + fraction * (piece.end - piece.start)


def gaps_at(system: System, problem: Problem[Any], piece: Piece, fraction: Array) -> Array:
    """The event functions at a fraction of a piece."""
    y = system.plan.stepper.interpolate(piece, fraction).ys
    return system.gaps(problem, time_at(piece, fraction), y)


def _companion_stands(system: System, problem: Problem[Any], piece: Piece, gaps: Array) -> Array:
    """Whether y + ε has come to rest on each event, at the end of a piece where y has these gaps.

    That happens at the edge of f's domain, where y would go on alone and arrive late.
    """
    own = system.gaps(problem, piece.end, added(*piece.after))
    rounding = _START_ROUNDINGS * system.plan.resolution * abs(gaps)
    return crossings(system, gaps, jnp.zeros_like(gaps)) & (abs(own) < rounding)


def starting_evals(system: System) -> int:
    """The calls of f that `first_lookout` makes."""
    return int(bool(system.plan.event) and not system.plan.stepper.costs.start)


def barely(sides: Array) -> Array:
    """The gap of a function that is on zero, but counts as being on this side of it."""
    return jnp.sign(sides) * _least(sides)


def _least(gaps: Array) -> float:
    return float(jnp.finfo(gaps.dtype).tiny / jnp.finfo(gaps.dtype).eps)


def on_zero(gaps: Array) -> Array:
    """Whether each function has yet to leave zero."""
    return abs(gaps) <= _least(gaps)


def rounding_band(system: System, problem: Problem[Any], time: Array, y: Arrays) -> Array:
    """How far the rounding of y can move each event function."""
    random, share = np.random.default_rng(0), _START_ROUNDINGS * system.plan.resolution
    shifts = [system.gaps(problem, time, _jittered(y, share, random)) for _ in range(_DIRECTIONS)]
    return jnp.nan_to_num(
        abs(jnp.stack(shifts) - system.gaps(problem, time, y)[None]).max(axis=0), posinf=0
    )


def motion(
    system: System, problem: Problem[Any], time: Array, y: Arrays, slope: Arrays
) -> tuple[Array, Array, Array]:
    """The event functions, their rates, and what the rounding of y and t leaves of a zero."""
    assert system.plan.event is not None
    velocity = (jnp.ones_like(time), [scaled(problem.direction, k) for k in slope])
    gaps, rates = tangent(
        system.plan.event, lambda x: system.gaps(problem, *x), (time, y), velocity
    )
    rates = jnp.nan_to_num(rates)
    tick = _START_ROUNDINGS * jnp.finfo(system.dtype).eps * (abs(problem.t0) + time) / 4
    return gaps, rates, jnp.maximum(rounding_band(system, problem, time, y), tick * abs(rates))


def first_lookout(system: System, problem: Problem[Any], point: Point) -> Lookout:
    """The event functions at t0, where a value that is zero but for rounding counts as zero."""
    plan, y, zero = system.plan, point.state.ys, point.time
    gaps = system.gaps(problem, zero, y)
    slope = point.reused[0] if point.reused else system.slope(problem, problem.t0, y)
    tick = (
        _START_ROUNDINGS
        * jnp.finfo(system.dtype).eps
        * (abs(problem.t0) / 4 + plan.resolution * problem.reach(1.0))
    )
    later = system.gaps(
        problem, tick, added(y, [scaled(problem.direction * tick, k) for k in slope])
    )
    # One that falls from a pole at t0 changes by all of itself, but is nowhere near zero.
    falls_short = (jnp.sign(later) == jnp.sign(gaps)) & (abs(later) < abs(gaps))
    drift = jnp.where(falls_short, 0, jnp.nan_to_num(abs(later - gaps), posinf=0))
    band = jnp.maximum(drift, rounding_band(system, problem, zero, y))
    # A ball that starts on the floor may be back there within the first step.
    side = barely(motion(system, problem, zero, y, slope)[1]) if plan.crossings else 0
    due = (gaps <= 0) & plan.for_each_gap("steady") if plan.fires_at_rest else None
    return Lookout(jnp.where(abs(gaps) <= band, side, gaps), band, zero, zero + 1, due)


def after_a_jump(
    system: System, problem: Problem[Any], time: Array, y: Arrays, past: Lookout
) -> Lookout:
    """An impulse that takes a function across zero makes its event due."""
    assert past.due is not None
    gaps = _off_the_start(system.gaps(problem, time, y), past.gaps, past.band)
    return past._replace(gaps=gaps, due=past.due | crossings(system, past.gaps, gaps))


def _jittered(y: Arrays, share: float, random: np.random.Generator) -> Arrays:
    return [a + a * np.asarray(random.uniform(-share, share, a.shape), a.dtype) for a in y]


def search(
    system: System,
    problem: Problem[Any],
    piece: Piece,
    lookout: Lookout,
    wanted: Array,
    ending: Array,
) -> Found:
    """Search a step, where that is wanted. `ending` marks the events that would end the solve."""
    sample = jax.jit(lambda fraction: gaps_at(system, problem, piece, fraction))
    narrowest = float(jnp.finfo(system.dtype).eps) ** 0.5

    def look(window: _Window) -> _Window:
        found, width, looks, _ = window
        low, before = found.lookout.low, found.lookout.gaps
        high = jnp.minimum(low + width, 1)
        fractions = [low, *(low + float(x) * (high - low) for x in _NODES[1:-1]), high]
        gaps = [before, *(_off_the_start(sample(x), before, lookout.band) for x in fractions[1:])]
        settled, clearance = _shape(gaps)
        exhausted = looks >= _MOST_WINDOWS
        believed = settled.all() | (width <= narrowest) | exhausted
        crossed, reached, rates = _first_bracket(system, found.lookout, fractions, gaps)
        clearance = jnp.where(exhausted, 0, jnp.minimum(found.clearance, clearance))
        found = select(believed, Found(crossed, reached, clearance, rates), found)
        width = jnp.where(believed, 2 * (high - low), (high - low) / 2)
        going = ~believed | (~crossed & (high < 1))
        return select(window.going, _Window(found, width, looks + 1, going), window)

    one = jnp.ones((), system.dtype)
    far = jnp.full_like(lookout.gaps, jnp.inf)
    nothing = Found(jnp.array(False), lookout._replace(low=0 * one), far, far)
    start = _Window(nothing, one, jnp.int32(0), wanted)
    found = lax.while_loop(lambda window: system.lanes.vote(window.going), look, start).found
    stands = (_companion_stands(system, problem, piece, found.lookout.gaps) & ending).any()
    stands = stands if lookout.due is None else stands | lookout.due.any()
    return found._replace(crossed=found.crossed | (wanted & stands))


def _off_the_start(gaps: Array, before: Array, band: Array) -> Array:
    """A function that is on its event stays there until it has moved by more than rounding."""
    return jnp.where(on_zero(before) & (abs(gaps) <= band), before, gaps)


def _shape(samples: Arrays) -> tuple[Array, Array]:
    """For each function: whether the samples tell all of its crossings, and its clearance."""
    gaps = jnp.stack(samples)
    slopes = (gaps[1:] - gaps[:-1]) * np.asarray(1 / np.diff(_NODES), gaps.dtype)[:, None]
    spans = np.asarray(0.25 / (_NODES[2:] - _NODES[:-2]), gaps.dtype)[:, None]
    bends = (slopes[1:] - slopes[:-1]) * spans
    bend, roughness = abs(bends).max(axis=0), abs(bends[1:] - bends[:-1]).max(axis=0)
    lowest, highest = gaps.min(axis=0), gaps.max(axis=0)
    distance = jnp.maximum(lowest, -highest)
    monotone = abs(slopes).min(axis=0) > bend
    # No narrower window would make sense of a function that is not finite.
    settled = monotone | (distance >= _DIP * bend + _ROUGHNESS * roughness) | ~jnp.isfinite(bend)
    turns = ~monotone & (distance > _least(distance))
    return settled, jnp.where(turns, distance, jnp.inf)


def _first_bracket(
    system: System, lookout: Lookout, fractions: Arrays, gaps: Arrays
) -> tuple[Array, Lookout, Array]:
    """Whether neighbouring samples hold a crossing; the first such, or else the end; the rates."""
    crossed, found = jnp.array(False), lookout._replace(gaps=gaps[-1], low=fractions[-1])
    rates = jnp.full_like(lookout.gaps, jnp.inf)
    for i in reversed(range(len(gaps) - 1)):
        which = crossings(system, gaps[i], gaps[i + 1])
        here, rise = which.any(), abs(gaps[i + 1] - gaps[i]) / (fractions[i + 1] - fractions[i])
        rates = jnp.where(which, rise, rates)
        bracket = lookout._replace(gaps=gaps[i], low=fractions[i], high=fractions[i + 1])
        crossed, found = crossed | here, select(here, bracket, found)
    return crossed, found, rates
