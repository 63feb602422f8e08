"""Noticing that a step crossed a jump in f, whose term a derivative through that step lacks."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, scaled, select
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece
from gee_jax._solver.system import System

# Across a kink, f changes far more if it is read this much further away. Across a jump it does not,
# and changes by more than this many of its roundings.
_FURTHER, _ROUNDINGS = 64, 1000
# f is read this many roundings of y from the switch.
_CLEARANCE = 4


def crosses_a_jump(
    system: System, problem: Problem[Any], interval: Interval, piece: Piece, wanted: Array
) -> Array:
    """If a switch differs between the step's ends, f is compared on both sides of it."""
    switches = system.plan.watched
    assert switches is not None

    def on_chord(fraction: Array, side: int = 0) -> tuple[Array, Arrays]:
        t = system.stage_time(problem, interval._replace(size=fraction * interval.size), 1)
        ends = zip(piece.before.ys, piece.after.ys)
        nudge = side * _CLEARANCE * system.plan.resolution
        return t, [
            lax.select(fraction == 1, b, a + scaled(fraction, b - a))
            + nudge * abs(a) * jnp.sign(b - a)
            for a, b in ends
        ]

    def cells(fraction: Array) -> Array:
        return switches.cells(system.levels(problem, *on_chord(fraction), "watched"))

    def halve(_: int, bracket: Arrays) -> Arrays:
        middle = (bracket[0] + bracket[1]) / 2
        return select((cells(middle) == first).all(), [middle, bracket[1]], [bracket[0], middle])

    def jumps() -> Array:
        bracket = lax.fori_loop(0, jnp.finfo(system.dtype).nmant, halve, [zero, zero + 1])
        found = jnp.array(False)
        # On a switch itself f may take either branch.
        clear = system.plan.resolution**0.5 / _CLEARANCE
        near, far = (
            [
                system.slope(problem, *on_chord(x + side * clear, side))
                for x, side in zip(bracket, (-n, n))
            ]
            for n in (1, _FURTHER)
        )
        for before, after, earlier, later in zip(*near, *far):
            noise = _ROUNDINGS * system.plan.resolution * abs(before)
            found |= (abs(after - before) > abs(later - earlier) / 2 + noise).any()
        return found

    zero = jnp.zeros((), system.dtype)
    first = cells(zero)
    differs = wanted & (cells(zero + 1) != first).any()
    return differs & system.if_any(differs, jumps, differs)
