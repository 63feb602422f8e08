"""Step control: where the next step ends, and whether it was good enough."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.plan import Array, Arrays, Sample
from gee_jax._engine.step import Stride, Trial, stage_time
from gee_jax._engine.system import Frame, System
from gee_jax._series.conditions import stage_weights
from gee_jax._series.trees import span_of, trees_of

_SAFETY = 0.9
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.85, 0.2
_MOST_GROWTH, _MOST_SHRINKING = 6.0, 0.2
# In a step, ε may change by the tolerance and by this many times its own size.
_STABLE_SWING = 1.5
# On a smooth problem, a step seldom misses its tolerance by this factor.
_ROUGH_ERROR = 4.0
_CAUTION = 1000.0
# Rounding is folded into ε, so tolerances keep their meaning some way below the resolution.
TIGHTEST_RTOL = 1 / 64


class Controller(NamedTuple):
    """The PI controller's memory: the next step, and the log of the last accepted error.

    Up to the time `rough_until`, f may have a jump or a kink.
    """

    dt: Array
    log_error: Array
    may_grow: Array
    longest: Array
    rough_until: Array


class Verdict(NamedTuple):
    """`stuck` marks a rejected step that cannot be made smaller."""

    accept: Array
    stuck: Array
    controller: Controller


def fixed_stride(frame: Frame, start: Array, steps: Array) -> Stride:
    """The next of the steps laid down beforehand. Times come from the count, and never drift."""
    spacing, final = frame.setting.control, steps + 1 >= frame.setting.control.n
    if spacing.dt is None:
        mark = lanes.look_up(frame.tables.marks, frame.rows, steps + 1)
        end = jnp.where(final, frame.setting.span, mark)
        return Stride(start, end, end - start)
    end = jnp.where(final, frame.setting.span, (steps + 1).astype(start.dtype) * spacing.dt)
    return Stride(start, end, jnp.where(final, spacing.last, spacing.dt))


def free_stride(frame: Frame, start: Array) -> Stride:
    """The stride from `start` to the next stop, or else to the end."""
    span, tables = jnp.broadcast_to(frame.setting.span, start.shape), frame.tables
    if tables.marks is None or tables.walls is None:
        return Stride(start, span, span - start)
    passed = lanes.count_up_to(tables.marks, frame.rows, start)
    stop = lanes.look_up(tables.marks, frame.rows, passed)
    end = jnp.where((passed < tables.marks.shape[1]) & (stop < span), stop, span)
    behind, ahead = (lanes.look_up(tables.walls, frame.rows, passed + i) for i in (0, 1))
    low, high = jnp.minimum(behind, ahead), jnp.maximum(behind, ahead)
    # f must see each side of a discontinuity from that side.
    return Stride(start, end, end - start, (_next_up(low), -_next_up(-high)))


def _next_up(t: Array) -> Array:
    info = jnp.finfo(t.dtype)
    return jnp.where(jnp.isfinite(t), t + jnp.maximum(abs(t) * info.eps, info.tiny), t)


def adaptive_stride(frame: Frame, start: Array, steps: Array, dt: Array) -> Stride:
    """A step of about `dt`. Only landing on a stop or on the end is differentiated."""
    limit = free_stride(frame, start)
    if frame.tables.script is None:
        lands = limit.size <= dt
        # Two equal steps are more accurate than a whole one and a sliver.
        end = start + jnp.minimum(dt, limit.size / 2)
        lands |= (end <= start) & (limit.size < 2 * dt)
    else:
        end = lanes.look_up(frame.tables.script, frame.rows, steps)
        lands = end >= limit.end
    end = jnp.where(lands, limit.end, lanes.with_derivative_of(end, start))
    return limit._replace(end=end, size=end - start)


def allowances(system: System, frame: Frame, sizes: Arrays) -> Arrays:
    """atol + rtol·size for each part, at this pass's scale."""
    tolerance = frame.setting.control
    allowed = []
    for size, rtol, atol in zip(sizes, system.split(tolerance.rtol), system.split(tolerance.atol)):
        info = jnp.finfo(size.dtype)
        rtol = jnp.maximum(lanes.times(tolerance.scale, rtol), TIGHTEST_RTOL * info.eps)
        atol = jnp.maximum(lanes.times(tolerance.scale, atol), info.tiny / info.eps)
        allowed.append(lanes.along(atol, size) + lanes.along(rtol, size) * size)
    return allowed


def _weighed(system: System, parts: Arrays, allowed: Arrays) -> Array:
    return lanes.largest((abs(x) / a for x, a in zip(parts, allowed)), system.dtype)


def _signal_model(system: System) -> tuple[int, float]:
    """k and C such that the signal is about C·(Δt·rate)ᵏ times the solution."""
    method = system.plan.method
    embedded = system.plan.signal == "embedded"
    order = method.order + (not embedded)
    weights = method.embedded if embedded else method.B[1]
    terms = stage_weights(method.A, order)[span_of(order)] @ weights
    return order, float(np.linalg.norm(terms / [tree.symmetry for tree in trees_of(order)]))


def smallest_step(system: System, frame: Frame, start: Array) -> Array:
    """Below this, a step no longer moves the time reliably."""
    eps = jnp.finfo(system.dtype).eps
    return jnp.maximum(4 * eps * start, eps**2 * frame.setting.span)


def _bounded(system: System, frame: Frame, start: Array, dt: Array) -> Array:
    tolerance = frame.setting.control
    dt = jnp.minimum(jnp.maximum(dt, tolerance.dt_min), tolerance.dt_max)
    return jnp.maximum(dt, smallest_step(system, frame, start))


def first_step(system: System, frame: Frame, state: Sample, slope: Arrays) -> Array:
    """A first step from the solution's rate of change, whatever the unit of time.

    It calls f once, a short way into the span.
    """
    zero = jnp.zeros(slope[0].shape[-1:], system.dtype)
    free = free_stride(frame, zero)
    y = list(map(jnp.add, *state))
    allowed = allowances(system, frame, list(map(jnp.abs, y)))
    tolerance = frame.setting.control
    # A state near zero still has a natural size: the one at which rtol takes over from atol.
    natural = 1 / jnp.maximum(tolerance.scale * lanes.largest(tolerance.rtol, system.dtype), 1e-4)
    size = jnp.maximum(_weighed(system, y, allowed), natural)
    rate = _weighed(system, slope, allowed) / size
    probe = jnp.minimum(0.01 / rate, 1e-3 * free.size)
    ahead = [a + lanes.times(frame.setting.direction * probe, k) for a, k in zip(y, slope)]
    later = system.slope(frame, stage_time(system, frame, free._replace(size=probe), 1), ahead)
    bending = _weighed(system, list(map(jnp.subtract, later, slope)), allowed) / (size * probe)
    order, constant = _signal_model(system)
    reach = 0.5 * _power(constant * size, -1 / order)
    dt = jnp.minimum(reach, 0.5) / jnp.maximum(rate, jnp.sqrt(bending))
    return jnp.minimum(jnp.where(dt > 0, dt, probe), 0.1 * frame.setting.span)


def _power(x: Array, exponent: float) -> Array:
    return jnp.exp(exponent * jnp.log(x.astype(jnp.float32))).astype(x.dtype)


def start_controller(system: System, frame: Frame, dt: Array) -> Controller:
    """The controller before its first step."""
    zero = jnp.zeros_like(dt)
    dt = _bounded(system, frame, zero, jnp.where(dt > 0, dt, 0))
    return Controller(dt, jnp.zeros(dt.shape, jnp.float32), zero == 0, zero, zero)


def local_error(
    system: System,
    frame: Frame,
    controller: Controller,
    state: Sample,
    stride: Stride,
    trial: Trial,
) -> Array:
    """The signal in units of the tolerance: a step passes when this is at most 1."""
    sizes = [jnp.maximum(abs(a), abs(b)) for a, b in zip(state.ys, trial.state.ys)]
    units = [system.tuning.fence(1 / a) for a in allowances(system, frame, sizes)]

    def weighed(parts: Arrays) -> Array:
        return lanes.largest((abs(x) * unit for x, unit in zip(parts, units)), system.dtype)

    method = system.plan.method
    if system.plan.signal == "increment":
        return weighed(trial.change)
    signal = weighed(trial.slopes.combine(np.asarray(method.embedded), stride.size))
    # Across a jump, the signal understates the error and ε misses it. Closing in on the jump takes
    # few steps, and makes that error negligible.
    floor = jnp.maximum(frame.setting.control.dt_min, smallest_step(system, frame, stride.end))
    rough = (stride.start < controller.rough_until) & (stride.size > 8 * floor)
    # The signal is made to ignore ε, so it cannot tell when the step is unstable for ε.
    swing = weighed(trial.change) / (1 + _STABLE_SWING * weighed(state.errors))
    unstable = jnp.minimum(swing**method.order, _ROUGH_ERROR)
    return jnp.maximum(jnp.where(rough, _CAUTION * signal, signal), unstable)


def judge(
    system: System, frame: Frame, controller: Controller, stride: Stride, error: Array
) -> Verdict:
    """Accept or reject, and choose Δt·safety·error^(−0.85/k)·(previous error)^(0.2/k) next."""
    order, _ = _signal_model(system)
    accept = error <= 1
    # float32 has fast vector logarithms, and a step size needs no more digits.
    log_error = jnp.log(
        jnp.where(error < 1e20, jnp.maximum(error, 1e-20), 1e20).astype(jnp.float32)
    )
    smoothed = _PROPORTIONAL_GAIN * controller.log_error - _INTEGRAL_GAIN * log_error
    log_factor = math.log(_SAFETY) + jnp.where(accept, smoothed, -log_error) / order
    most = jnp.where(controller.may_grow, np.float32(math.log(_MOST_GROWTH)), 0)
    factor = jnp.exp(jnp.clip(log_factor, math.log(_MOST_SHRINKING), most)).astype(error.dtype)
    dt = stride.size * factor
    # A step cut short by a stop says nothing against the longer one.
    dt = jnp.where(factor >= 1, jnp.maximum(dt, controller.dt), dt)
    bounded = _bounded(system, frame, stride.end, dt)
    floor = jnp.maximum(frame.setting.control.dt_min, smallest_step(system, frame, stride.end))
    updated = Controller(
        dt=bounded,
        log_error=jnp.where(accept, jnp.maximum(log_error, -9), controller.log_error),
        may_grow=accept,
        longest=jnp.where(accept, jnp.maximum(controller.longest, stride.size), controller.longest),
        rough_until=jnp.where(
            (error > _ROUGH_ERROR) & (error < jnp.inf) & (stride.start > 0),
            stride.end,
            controller.rough_until,
        ),
    )
    stuck = ~accept & (jnp.minimum(stride.size, controller.dt) <= 1.01 * floor)
    return Verdict(accept, stuck, lax.stop_gradient(updated))
