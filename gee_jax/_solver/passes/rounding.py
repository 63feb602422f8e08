"""The rounding that ε cannot see: of t, of the stages, and inside f. It is kept for each component.

One part is new in every step, and adds up as a random walk. The other is the same in every pass,
as when a constant of f or an output's time is rounded, so no comparison of passes reveals it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._solver.arrays import Array, Arrays, at_least, at_most, largest, scaled
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Piece
from gee_jax._solver.system import System

# One rounding errs by 1/√12 of the spacing of numbers, in the root mean square. A step's weights
# add several such errors, to about this many spacings.
_STEP_ROUNDING = 0.5
# The rounding of the stages enters through Δt·∂f/∂y, which accuracy keeps below about this.
_STAGE_SHARE = 0.3
# The random walk is bounded at this many standard deviations.
_DEVIATIONS = 3.0
# A rounded rate acts like a clock that is off. Four operations on it err by this many spacings.
_CLOCK_ERROR = 2.0
# Noise grows along with a y that grows by up to this factor in a step. A faster rise is an onset.
_STEADY_GROWTH = 2.0


class Noise(NamedTuple):
    """The noise in one part of y.

    Attributes:
        envelope: Its amplitude, which falls as y decays, but not where y passes through zero.
        variance: That of the random walk, over the envelope squared. So it decays with y.
        bound: The bound on both kinds of rounding.
    """

    envelope: Array
    variance: Array
    bound: Array


def first_noise(y: Array) -> Noise:
    """y0 is exact."""
    size = abs(y)
    return Noise(size, jnp.zeros_like(size), jnp.zeros_like(size))


def _spacing(system: System, size: Array) -> float:
    return max(float(jnp.finfo(size.dtype).eps), system.plan.f.resolution(not system.lanes.cpu))


def drifted(system: System, piece: Piece, slopes: Arrays, drift: Array) -> Array:
    """The variance of the error in time that rounding amounts to, after one more step.

    If f does not read t, an error along the motion is a shift in time, and grows with the speed, as
    when y leaves an unstable equilibrium. The component that resolves the motion best sets it.
    """
    if system.plan.f.reads_time:
        return drift
    paces = [
        abs(k) / at_least(_spacing(system, k) * abs(y), jnp.finfo(k.dtype).tiny)
        for y, k in zip(piece.before.ys, slopes)
    ]
    pace = largest(paces, system.dtype)
    return drift + jnp.where(pace > 0, _STEP_ROUNDING * _STAGE_SHARE / pace, 0) ** 2


def stepped(
    system: System,
    problem: Problem[Any],
    piece: Piece,
    at_switch: Array | None,
    drift: Array,
    past: Noise,
    y: Array,
    slope: Array,
    bend: Array,
) -> Noise:
    """The noise after a step that starts with this slope, and ends at y."""
    length = piece.end - piece.start
    size, speed = abs(y), jnp.maximum(abs(slope), abs(slope + bend))
    eps, reach = _spacing(system, size), scaled(piece.end, speed)
    envelope = at_least(at_most(past.envelope, size + reach), size)
    fresh = eps * (_STAGE_SHARE * size + scaled(length, speed))
    if system.plan.f.reads_time:
        # An error in t moves a step by that error times the change in slope.
        tick = jnp.finfo(system.dtype).eps * abs(problem.true_time(piece.end))
        fresh += scaled(tick, abs(bend))
        if at_switch is not None:
            # f rounds the time of its own switch, which moves y by the whole of its slope.
            fresh += scaled(jnp.where(at_switch, tick, 0), speed)
    unit = 1 / at_least(envelope, jnp.finfo(size.dtype).tiny)
    kept = at_most(_STEADY_GROWTH * past.envelope * unit, 1) ** 2 * past.variance
    variance = at_most(kept + (_STEP_ROUNDING * fresh * unit) ** 2, 1)
    scatter = at_least(jnp.sqrt(variance) * envelope, scaled(jnp.sqrt(drift), speed))
    return Noise(
        envelope, variance, _DEVIATIONS * scatter + eps * (size / 2 + _CLOCK_ERROR * reach)
    )
