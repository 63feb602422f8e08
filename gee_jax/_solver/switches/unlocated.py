"""Noticing that a step crossed a jump in f, whose term a derivative through that step lacks."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, scaled, select
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece
from gee_jax._solver.system import System

# Across a kink, f changes by next to nothing. A jump is at least this share of f's change over the
# whole step, and this many of its roundings.
_LEAST_SHARE, _ROUNDINGS = 1e-3, 1000


def crosses_a_jump(
    system: System, problem: Problem[Any], interval: Interval, piece: Piece, wanted: Array
) -> Array:
    """If a switch differs between the step's ends, f is compared on both sides of it."""
    switches = system.plan.watched
    assert switches is not None

    def on_chord(fraction: Array) -> tuple[Array, Arrays]:
        t = system.stage_time(problem, interval._replace(size=fraction * interval.size), 1)
        ends = zip(piece.before.ys, piece.after.ys)
        return t, [lax.select(fraction == 1, b, a + scaled(fraction, b - a)) for a, b in ends]

    def cells(fraction: Array) -> Array:
        return switches.cells(system.levels(problem, *on_chord(fraction), "watched"))

    def halve(_: int, bracket: Arrays) -> Arrays:
        middle = (bracket[0] + bracket[1]) / 2
        return select((cells(middle) == first).all(), [middle, bracket[1]], [bracket[0], middle])

    def jumps() -> Array:
        bracket = lax.fori_loop(0, jnp.finfo(system.dtype).nmant, halve, [zero, zero + 1])
        found = jnp.array(False)
        slopes = (system.slope(problem, *on_chord(x)) for x in (zero, *bracket, zero + 1))
        for start, before, after, end in zip(*slopes):
            noise = _ROUNDINGS * system.plan.resolution * abs(before)
            found |= (abs(after - before) > _LEAST_SHARE * abs(end - start) + noise).any()
        return found

    zero = jnp.zeros((), system.dtype)
    first = cells(zero)
    differs = wanted & (cells(zero + 1) != first).any()
    return differs & system.if_any(differs, jumps, differs)
