"""Switches: passing the times at which f takes another branch, and differentiating by them.

Several levels may switch at one time. If a derivative moves them apart, f passes them one after
another in steps of length zero, while the rest are held back by shifting their levels.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import (
    Array,
    look_up,
    only_derivative_of,
    select,
    with_derivative_of,
)
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.jumps.switch_search import (
    Switch,
    find_switch,
    levels_at,
    margin_at,
    switches_of,
)
from gee_jax._solver.steppers.protocol import SteppedSystem

# Each step of Newton's method doubles the derivatives of a root that are right. Two give three.
_NEWTON_STEPS = 2


def first_switch(system: SteppedSystem, problem: Problem[Any]) -> Switch:
    """The first switch. One at t0 itself is left out, unless it moves y or has a derivative."""
    zero, model = jnp.zeros((), system.dtype), system.model
    switch = find_switch(system, problem, zero, jnp.int32(0), problem.fault == 0)
    if not (model.has_mass or model.differentiated):
        return switch
    passed = _shifts_back_to(system, problem, switch, problem.t0) != 0
    counts = model.has_mass or model.switches_moved_by(model.differentiated)
    at_t0 = switch._replace(
        time=zero,
        remainder=zero,
        entry=problem.t0,
        anchor=problem.t0,
        which=jnp.int32(-1),
        passed=jnp.int32(-1),
    )
    return select((passed & counts).any(), at_t0, switch)


def switch_after(
    system: SteppedSystem, problem: Problem[Any], switch: Switch, landed: Array
) -> Switch:
    """The next switch, after a step that may have landed on this one."""

    def following() -> Switch:
        found = find_switch(system, problem, switch.time, switch.passed + 1, moves_on)
        if switch.shifts is None:
            return found
        shifts, model = _shifts_back_to(system, problem, found, switch.anchor), system.model
        # Before t0, f may be undefined.
        waits = (switch.passed >= 0) | model.switches_moved_by(model.differentiated)
        waits &= jnp.arange(len(shifts), dtype=jnp.int32) != switch.which
        return found._replace(shifts=jnp.where(waits, shifts, 0))

    moves_on = landed if switch.shifts is None else landed & ~switch.is_holding
    new = select(moves_on, system.if_any(moves_on, following, switch), switch)
    new = new._replace(last_remainder=jnp.where(moves_on, switch.remainder, 0))
    if switch.shifts is None:
        return new
    released = landed & (jnp.arange(len(switch.shifts), dtype=jnp.int32) == _first_held(switch))
    held = switch._replace(shifts=jnp.where(released, 0, switch.shifts))
    return select(switch.is_holding, held, new)


def switch_time(system: SteppedSystem, problem: Problem[Any], switch: Switch, now: Array) -> Array:
    """The elapsed time of the next switch to pass, differentiable as the root of its level."""
    time, which, near = (
        switch.time,
        switch.which,
        jnp.where(switch.which < 0, switch.entry, switch.anchor),
    )
    if switch.shifts is not None:
        held = (lax.stop_gradient(now), _first_held(switch), switch.entry)
        time, which, near = select(switch.is_holding, held, (time, which, near))
    root = near
    for _ in range(_NEWTON_STEPS):
        offset, rate = (look_up(x, jnp.maximum(which, 0)) for x in _offsets(system, problem, root))
        usable = (which >= 0) & (rate != 0)
        root = with_derivative_of(
            near, root - jnp.where(usable, offset, 0) / jnp.where(usable, rate, 1)
        )
    return only_derivative_of(time, problem.direction * (root - problem.t0))


def switches_near(system: SteppedSystem, problem: Problem[Any], t: Array, reach: Array) -> Array:
    """Whether each level switches within this reach of the true time t."""
    offsets, rates = _offsets(system, problem, t)
    return abs(offsets) < reach * abs(rates)


def _first_held(switch: Switch) -> Array:
    assert switch.shifts is not None
    return jnp.argmax(switch.shifts != 0).astype(jnp.int32)


def _shifts_back_to(
    system: SteppedSystem, problem: Problem[Any], switch: Switch, t: Array
) -> Array:
    """What takes each level back that switched between t and the start of a switch's window."""
    levels, gap = (
        levels_at(system, problem, switch.entry),
        abs(switch.entry - t) + margin_at(problem, t),
    )
    return jnp.where(levels.behind <= gap, -2 * gap * levels.rates, 0)


def _offsets(system: SteppedSystem, problem: Problem[Any], t: Array) -> tuple[Array, Array]:
    """How far each level is past its nearest switch at the true time t, and its rate in t."""
    levels = levels_at(system, problem, t)
    return switches_of(system).offsets(levels.values), problem.direction * levels.rates
