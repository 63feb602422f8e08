"""Event functions that cross at one instant.

They occur one after another, each at a root of its own, so that the time of each keeps its error
and its derivative. The entries of one event are the exception: their reset is called once for them
all, unless calling it for one after another gives the same state.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, any_entry, at_most, look_up, scaled, select
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import AMPLIFIED_ROUNDINGS, NOISE_ROUNDINGS
from gee_jax._solver.core.state import Piece
from gee_jax._solver.jumps.events.resets import on_sides, only, reset
from gee_jax._solver.jumps.events.roots import Root, first_in_order
from gee_jax._solver.jumps.events.values import (
    EventValues,
    crosses_zero,
    evaluate_events,
    is_on_zero,
    values_rates_and_noise,
)
from gee_jax._solver.steppers.protocol import SteppedSystem

# Two functions tie if the second is within this many times their noise of zero.
_TIE_MARGIN = 2.0


def with_tie(
    system: SteppedSystem,
    problem: Problem[Any],
    piece: Piece,
    bracket: EventValues,
    terminal: Array,
    root: Root,
) -> Root:
    """The root with its `Tie`, given to the function that occurs first at that instant."""
    tie, queue, events = root.tie, bracket.queue, system.events
    assert tie and queue
    time, length = piece.time_at(root.fraction), piece.end - piece.start
    y, slope = state_and_slope(system, problem, piece, root.fraction)
    values, rates, noise = values_rates_and_noise(system, problem, time, y, slope)
    # The root itself is only known to within its own function's noise.
    doubt = jnp.nan_to_num(look_up(noise, root.which) / abs(look_up(rates, root.which)))
    doubt = at_most(doubt, system.epsilon**0.5 * length) + system.epsilon * length
    noise += abs(rates) * doubt
    was_on_zero, old_sides = is_on_zero(bracket.values), jnp.sign(bracket.values)
    near = abs(values) <= _TIE_MARGIN * jnp.maximum(noise, jnp.where(was_on_zero, bracket.noise, 0))
    arrives = (
        near
        & ~was_on_zero
        & (old_sides * rates < 0)
        & crosses_zero(system, bracket.values, 0 * values)
    )
    members = tie.members | (arrives & ~bracket.any_pending)
    which = first_in_order(system, members, terminal)

    def sides_if(fired: Array) -> Array:
        return jnp.where(near & (members | was_on_zero), jnp.where(fired, -old_sides, old_sides), 0)

    fired = members & ~queue.served & (events.owners == of_function(events.owners, which))
    fired &= ~look_up(queue.served, which)
    tells_apart = events.takes_fired | (events.resets & bool(system.model.reset_levels))
    if any(event.size > 1 for event in events.options) and tells_apart.any():
        first = only(system, which)
        needed = root.happened & (fired.sum() > 1) & of_function(tells_apart, which) & (length > 0)
        groups = jnp.stack([fired, first, fired & ~first])

        def is_separable() -> Array:
            return _is_separable(
                system, problem, time, y, groups, jax.vmap(sides_if)(groups), noise
            )

        fired = jnp.where(needed & system.if_any(needed, is_separable, needed), first, fired)
    root = root._replace(
        which=which,
        tie=tie._replace(members=members, fired=fired, sides=sides_if(fired), margins=noise / 2),
    )
    if root.level is None or bracket.jumped is None:
        return root
    return root._replace(level=jnp.where(look_up(bracket.jumped, which), root.level, -1))


def state_and_slope(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, fraction: Array
) -> tuple[Arrays, Arrays]:
    """y and y' at a fraction of a piece. The slope is 0 if the piece has no length."""
    length = piece.end - piece.start
    y, change = jax.jvp(
        lambda x: system.stepper.interpolate(piece, x).ys, (fraction,), (jnp.ones_like(fraction),)
    )
    return y, [scaled(jnp.where(length > 0, problem.direction / length, 0), x) for x in change]


def _is_separable(
    system: SteppedSystem,
    problem: Problem[Any],
    time: Array,
    y: Arrays,
    groups: Array,
    sides: Array,
    noise: Array,
) -> Array:
    """Whether the reset for all entries equals that for the first, followed by that for the rest.

    `groups` and `sides` have a row for each of these three. The rest must still be at zero between.
    """

    def after_reset(last: Arrays, case: tuple[Array, Array, Array]) -> tuple[Arrays, Arrays]:
        fired, sides, follows = case
        # The first entry's reset may have taken it far from zero, where it must stay.
        far = abs(evaluate_events(system, problem, time, last)) > NOISE_ROUNDINGS * noise
        sides = jnp.where(follows & far, 0, sides)
        start = on_sides(system, problem, time, select(follows, last, y), sides, noise)
        new = reset(system, problem, time, start, fired)
        return new, new

    _, results = lax.scan(after_reset, y, (groups, sides, jnp.array([False, False, True])))
    together, between, apart = ([part[i] for part in results] for i in range(3))
    moved = abs(evaluate_events(system, problem, time, between)) > NOISE_ROUNDINGS * noise
    floor = AMPLIFIED_ROUNDINGS * system.epsilon * system.norm(y)
    excess = [abs(a - b) > system.epsilon**0.5 * abs(a) + floor for a, b in zip(together, apart)]
    return ~(moved & groups[2]).any() & ~any_entry(excess)
