"""The next time at which f switches, by Newton's method on the levels of its switches.

For straight levels that takes two readings: one to aim, and one to see that f has not switched just
short of the aim. Curved ones are followed in strides over which they are nearly straight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, at_least, at_most, look_up, only_derivative_of, select
from gee_jax._solver.problem import Problem
from gee_jax._solver.run import Switch
from gee_jax._solver.system import System

# f is kept this many roundings of t from a switch. That grows this much at a time, this often,
# where f's own rounding moves the switch further.
_MARGIN, _WIDENING, _WIDENINGS = 2, 16, 3
# A switch within this many margins is known exactly. Any other end of the search is a plain stop.
_NEAR = 1e4
# The first stride along curved levels is this share of the span, and the next this much longer.
_FIRST_STRIDE, _GROWTH = 1e-6, 4
# Over a stride, a level may leave its tangent by this share of its distance from a switch.
_BEND = 0.25
# A search ends after this many readings, and the next goes on from there.
_MOST_READINGS = 256
# Switches may take up this share of `max_steps`. The rest are left to the step control.
_MOST_SHARE = 4


class _Reading(NamedTuple):
    """The levels at a time, and their rates along the solve.

    Attributes:
        room: How far each level is from its nearest switch.
        ahead, behind: The time to its next switch and since its last, along its tangent.
    """

    levels: Array
    rates: Array
    cells: Array
    room: Array
    ahead: Array
    behind: Array


def _read(system: System, problem: Problem[Any], t: Array) -> _Reading:
    switches = system.plan.switches
    assert switches is not None
    y = system.split(lax.stop_gradient(problem.y0))
    levels, rates = jax.jvp(lambda t: system.levels(problem, t, y), (t,), (problem.direction,))
    cells = switches.cells(lax.stop_gradient(levels))
    finite = jnp.isfinite(levels + rates)
    levels, rates = jnp.where(finite, levels, 0), jnp.where(finite, rates, 0)
    above = jnp.where(switches.periodic, cells + 1 - levels, -levels)
    below = jnp.where(switches.periodic, levels - cells, levels)
    speed = jnp.where(rates == 0, 1, abs(rates))

    def time_to(rising: Array) -> Array:
        meets = (rates != 0) & (switches.periodic | (rising == (cells == 0)))
        return jnp.where(meets, jnp.where(rising, above, below) / speed, jnp.inf)

    room = jnp.minimum(abs(above), abs(below))
    return _Reading(levels, rates, cells, room, time_to(rates > 0), time_to(rates < 0))


class _Search(NamedTuple):
    """f has not switched between the true times `entry` and `anchor`, and is read `stride` on.

    A stride that passes a switch is cut by what it overshot, and by `retreat` besides.
    """

    entry: Array
    anchor: Array
    known: _Reading
    stride: Array
    retreat: Array
    margin: Array
    entered: Array
    readings: Array
    going: Array


def _margin(problem: Problem[Any], t: Array) -> Array:
    eps = jnp.finfo(t.dtype).eps
    return _MARGIN * eps * (jnp.maximum(abs(t), abs(t - problem.t0)) + eps * problem.reach(1.0))


def _stays_straight(old: _Reading, new: _Reading, stride: Array) -> Array:
    allowed = _BEND * jnp.maximum(old.room, new.room)
    bent = abs(new.levels - old.levels - stride * old.rates) > allowed
    bent |= _BEND * stride * abs(new.rates - old.rates) > allowed
    return ~(bent & (allowed > 0)).any()


def _next(system: System, problem: Problem[Any], search: _Search) -> _Search:
    assert system.plan.switches is not None
    straight, (_, anchor, known, stride, retreat, margin, entered, readings, _) = (
        system.plan.switches.straight,
        search,
    )
    t = anchor + problem.direction * stride
    new, first = _read(system, problem, t), _FIRST_STRIDE * problem.reach(1.0)
    leaving = ~entered & (new.ahead.min() <= stride) & (readings < _WIDENINGS)
    if not straight:
        # A level that only touches zero may round to it for a while, and its tangent is no guide.
        rests = jnp.where(
            entered, (new.levels == known.levels) & jnp.isinf(known.ahead), new.ahead <= stride
        )
        new = new._replace(ahead=jnp.where(rests, jnp.inf, new.ahead))
    distance, left = new.ahead.min(), problem.span - problem.direction * (t - problem.t0)
    same = (new.cells == known.cells).all()
    good = same if straight else same & _stays_straight(known, new, stride)
    wider = at_least(margin, _margin(problem, t))
    aim = distance - at_least(
        wider, _margin(problem, t + problem.direction * at_most(distance, left))
    )
    aim = at_most(
        aim if straight else at_most(aim, jnp.where(entered, _GROWTH * stride, first)), left
    )
    near = distance <= 2 * wider
    ends = (entered & near) | (left <= 0) | (straight & (distance >= left))
    moved = _Search(
        jnp.where(entered, search.entry, t),
        t,
        new,
        jnp.where(near | (aim <= 0), jnp.where(near, first, wider), aim),
        wider,
        wider,
        jnp.array(True),
        readings + 1,
        ~ends,
    )
    overshoot = jnp.where(same, stride, 2 * new.behind.min() + retreat)
    shorter = at_least(stride - overshoot, stride / 2)
    back = search._replace(
        stride=shorter,
        retreat=_WIDENING * retreat,
        readings=readings + 1,
        going=shorter > margin / 2,
    )
    further = search._replace(stride=_WIDENING * stride, readings=readings + 1)
    found = select(leaving, further, select(good | ~entered, moved, back))
    return found._replace(going=found.going & (found.readings < _MOST_READINGS))


def next_switch(
    system: System, problem: Problem[Any], elapsed: Array, count: Array, wanted: Array
) -> Switch:
    """The first after this time, in the lanes where it is wanted. `count` have been passed."""
    assert system.plan.switches is not None
    t, far = problem.true_time(elapsed), problem.direction * jnp.inf
    margin, blank = _margin(problem, t), jnp.zeros(len(system.plan.switches.periodic), t.dtype)
    affordable = count < system.plan.max_steps // _MOST_SHARE
    start = _Search(
        t,
        t,
        _Reading(*[blank] * 6),
        margin,
        margin,
        margin,
        jnp.array(False),
        jnp.int32(0),
        wanted & affordable,
    )
    found = lax.while_loop(
        lambda search: system.lanes.vote(search.going),
        lambda search: select(search.going, _next(system, problem, search), search),
        start,
    )
    distance, since = found.known.ahead.min(), problem.direction * (found.anchor - problem.t0)
    exact = distance <= _NEAR * found.margin
    time = at_least(since + jnp.where(exact, distance, found.margin), elapsed)
    beyond = (
        (since + distance >= problem.span)
        & system.plan.switches.straight
        & (found.readings <= _WIDENINGS + 1)
    )
    none = ~affordable | (time >= problem.span) | (beyond & (found.entry == found.anchor))
    return Switch(
        time=jnp.where(none, jnp.inf, time),
        remainder=jnp.where(exact & ~none, distance - (time - since), 0),
        entry=found.entry,
        anchor=jnp.where(none, far, found.anchor),
        which=jnp.where(exact & ~none, jnp.argmin(found.known.ahead).astype(jnp.int32), -1),
        passed=count,
        abandoned=~affordable,
    )


def time_of(system: System, problem: Problem[Any], switch: Switch) -> Array:
    """The switch's elapsed time, differentiable as the root of its level."""

    def root(problem: Problem[Any], switch: Switch) -> Array:
        anchor = jnp.where(switch.which < 0, switch.entry, switch.anchor)
        distance = look_up(_read(system, problem, anchor).ahead, jnp.maximum(switch.which, 0))
        return jnp.where(switch.which < 0, 0, distance) + problem.direction * (anchor - problem.t0)

    return only_derivative_of(switch.time, root(problem, switch))
