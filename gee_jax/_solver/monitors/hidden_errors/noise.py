"""The rounding that ε cannot see: that of t, of the stages, and inside f.

One part of it is new in every step, and adds up as a random walk. The other part is the same in
every pass, as when a constant of f or an output's time is rounded, so no comparison of passes
reveals it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays, at_least, at_most, largest, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import TYPICAL_ROUNDINGS
from gee_jax._solver.core.system import System
from gee_jax._solver.jumps.breakpoints import touches_switch
from gee_jax._solver.monitors.protocol import Step

# One rounding errs by 1/√12 of the spacing of numbers, in the root mean square. A step's weights
# add several such errors, to about this many spacings.
_STEP_ROUNDING = 0.5
# The rounding of the stages enters through Δt·∂f/∂y, which accuracy keeps below about this.
_STAGE_SHARE = 0.3
# The random walk is bounded at this many standard deviations.
_DEVIATIONS = 3.0
# Noise grows along with a y that grows by up to this factor in a step. A faster rise is an onset.
_STEADY_GROWTH = 2.0


class Noise(NamedTuple):
    """The rounding noise in y. Each list has an array for each part of y.

    Attributes:
        amplitudes: The size of y, which falls as y decays, but not where y passes through zero.
        variances: The variance of the random walk over the amplitude squared, so it decays with y.
        bounds: The bound on both kinds of rounding together.
        time_variance: The variance of the shift in time that rounding amounts to.
    """

    amplitudes: Arrays
    variances: Arrays
    bounds: Arrays
    time_variance: Array


def initial_noise(system: System, y: Arrays) -> Noise:
    """The noise at t0, where y is exact."""
    sizes = [abs(part) for part in y]
    zeros = list(map(jnp.zeros_like, sizes))
    return Noise(sizes, zeros, zeros, jnp.zeros((), system.dtype))


def noise_after(system: System, problem: Problem[Any], noise: Noise, step: Step) -> Noise:
    """The noise after an accepted step."""
    trial, end = step.trial, step.interval.end
    length, time_variance = end - step.interval.start, _time_variance(system, noise, step)
    at_switch, after = touches_switch(problem, step.jumps, end), Noise([], [], [], time_variance)
    for y, slope, slope_change, old_amplitude, old_variance in zip(
        trial.state.ys, trial.slope, trial.slope_change, noise.amplitudes, noise.variances
    ):
        size, speed = abs(y), jnp.maximum(abs(slope), abs(slope + slope_change))
        eps, distance = _epsilon(system, size), scaled(end, speed)
        amplitude = at_least(at_most(old_amplitude, size + distance), size)
        fresh = eps * (_STAGE_SHARE * size + scaled(length, speed))
        if system.model.f.reads_time:
            # An error in t moves a step by that error times the change in slope.
            time_error = jnp.finfo(system.dtype).eps * abs(problem.true_time(end))
            fresh += scaled(time_error, abs(slope_change))
            if at_switch is not None:
                # f rounds the time of its own switch, which moves y by the whole of its slope.
                fresh += scaled(jnp.where(at_switch, time_error, 0), speed)
        per_amplitude = 1 / at_least(amplitude, jnp.finfo(size.dtype).tiny)
        share, growth = old_amplitude * per_amplitude, _STEADY_GROWTH
        if system.model.f.reads_time and system.model.has_corners:
            growth = _growth_after_onset(share, abs(slope), abs(slope + slope_change))
        kept = at_most(growth * share, 1) ** 2 * old_variance
        variance = at_most(kept + (_STEP_ROUNDING * fresh * per_amplitude) ** 2, 1)
        deviation = at_least(jnp.sqrt(variance) * amplitude, scaled(jnp.sqrt(time_variance), speed))
        after.amplitudes.append(amplitude)
        after.variances.append(variance)
        # A rounded rate acts like a clock that is off.
        systematic = eps * (size / 2 + TYPICAL_ROUNDINGS * distance)
        after.bounds.append(_DEVIATIONS * deviation + systematic)
    return after


def _growth_after_onset(share: Array, first_speed: Array, last_speed: Array) -> Any:
    """The most that noise grows in a step that starts with this `share` of its last amplitude.

    What a switch sets off rises like a power of the time since then. Its noise is mostly that of
    the switch's time, which grows only as the speed does. Where the speed falls by more than the
    amplitude rises, as at the crest of a growing spiral, it says nothing.
    """
    is_onset = (last_speed >= share * first_speed) & (last_speed < _STEADY_GROWTH * first_speed)
    return jnp.where(is_onset, at_least(last_speed / first_speed, 1), _STEADY_GROWTH)


def perturbations(noise: Noise, y: Arrays) -> list[Arrays]:
    """The bounds in two patterns of signs, in case one of them cancels in a function of y."""
    bounds = [bound.astype(part.dtype) for bound, part in zip(noise.bounds, y)]
    offsets = np.cumsum([0, *(part.size for part in y)])
    signs = [(-1.0) ** (n + np.arange(a.size).reshape(a.shape)) for n, a in zip(offsets, y)]
    return [bounds, [bound * np.asarray(s, bound.dtype) for bound, s in zip(bounds, signs)]]


def _epsilon(system: System, like: Array) -> float:
    """The relative rounding of a part of y, or that inside f if it is coarser."""
    return max(float(jnp.finfo(like.dtype).eps), system.model.f.resolution(not system.lanes.cpu))


def _time_variance(system: System, noise: Noise, step: Step) -> Array:
    """The variance of the shift in time after one more step.

    If f does not read t, an error along the motion is a shift in time. It grows with the speed, as
    when y leaves an unstable equilibrium. The component that resolves the motion best sets it.
    """
    if system.model.f.reads_time:
        return noise.time_variance
    rates = [
        abs(k) / at_least(_epsilon(system, k) * abs(y), jnp.finfo(k.dtype).tiny)
        for y, k in zip(step.before.ys, step.trial.slope)
    ]
    rate = largest(rates, system.dtype)
    # A step of length zero shows no motion.
    moves = (rate > 0) & (step.interval.end > step.interval.start)
    return noise.time_variance + jnp.where(moves, _STEP_ROUNDING * _STAGE_SHARE / rate, 0) ** 2
