"""From the lanes' last state to a result and a diagnosis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._engine import events, lanes
from gee_jax._engine.attempt import Lane, Point, first_code, starting_evals
from gee_jax._engine.plan import Array, End, Report
from gee_jax._engine.system import Frame, System
from gee_jax._series.stability import stability_interval, stability_polynomial
from gee_jax._status import Code, succeeded

# ε counts as being as large as the solution from this share of its peak.
LARGE_SHARE = 0.5
_POWER_ITERATIONS = 8
_MANY_STEPS = 200
# Steps past this share of the stability interval were set by stability, not by accuracy.
_STIFF_SHARE = 0.3


def event_root(system: System, frame: Frame, lane: Lane) -> tuple[Array, Array] | None:
    """Where in its last step each lane's event lies, and which event it is."""
    if lane.point.last is None:
        return None
    return events.first_root(system, frame, lane.point.last, lane.gaps)


def end_of(system: System, frame: Frame, point: Point, code: Array, root: Any) -> End:
    """The time and state at the end, or at the event."""
    time, state, crossing = point.time, point.state, None
    if point.last is not None:
        *located, crossing = events.locate(system, frame, point.last, *root)
        time, state = lanes.select(code == int(Code.EVENT), tuple(located), (time, state))
    return End(time, system.observe(frame, time, state), crossing)


def report_of(system: System, frame: Frame, lane: Lane, root: Any) -> Report:
    """The status and the counts of one pass."""
    frame, lane = lax.stop_gradient((frame, lane))
    plan, setting, zero = system.plan, frame.setting, jnp.zeros_like(lane.steps)
    evals = starting_evals(system, frame) + lane.attempts * plan.schedule.evals
    if plan.interpolates:
        evals += lane.interpolated * len(plan.method.interpolant.stages)
    done, code = succeeded(lane.code), lane.code
    longest = scale = dt_max = jnp.zeros_like(lane.peak)
    large = lane.peak_error - LARGE_SHARE * lane.peak
    if plan.adaptive:
        tolerance, longest = setting.control, lane.controller.longest
        scale, dt_max = lanes.widen((tolerance.scale, tolerance.dt_max), len(zero))
        exhausted = code == int(Code.MAX_STEPS)
        lost = large > lanes.largest(tolerance.atol, system.dtype)
        # At the edge of stability y itself may blow up, while y + ε stays on course.
        derailed = lost & ~done & (lane.steps > _MANY_STEPS)
        suspect = (exhausted & ~lost) | derailed
        dt = jnp.where(lost, lane.point.time / lane.steps.astype(system.dtype), lane.controller.dt)
        stiff = lanes.if_any(suspect, lambda: _looks_stiff(system, frame, lane, dt), suspect)
        evals += suspect.astype(jnp.int32) * (_POWER_ITERATIONS + 1)
        held = (code == int(Code.STEP_UNDERFLOW)) & (lane.controller.dt <= tolerance.dt_min)
        code = first_code(
            (zero > 0 if lane.blur is None else lane.blur > 1, Code.TIME_RESOLUTION),
            ((done | exhausted) & _below_rounding(system, frame, lane), Code.ROUNDING_FLOOR),
            (suspect & stiff, Code.STIFF),
            (held, Code.DT_MIN),
            ((done | exhausted) & lost, Code.LARGE_ERROR),
            otherwise=code,
        )
    else:
        code = first_code(
            (done & _time_too_coarse(system, frame), Code.TIME_RESOLUTION),
            (done & (large > 0), Code.LARGE_ERROR),
            otherwise=code,
        )
    return Report(
        code=code,
        event=jnp.where(lane.code == int(Code.EVENT), root[1] if root else zero, -1),
        # An empty span takes a step of length zero, which gives it its derivative by t1.
        steps=jnp.where(setting.span > 0, lane.steps, 0),
        rejected=lane.attempts - lane.steps,
        evals=evals,
        passes=zero + 1,
        rough=(lane.controller.rough_until > 0).astype(jnp.int32) if plan.adaptive else zero,
        last_steps=lane.steps,
        last_attempts=lane.attempts,
        last_evals=evals,
        peak=lane.peak,
        longest=longest,
        scale=scale,
        dt_max=dt_max,
    )


def _time_too_coarse(system: System, frame: Frame) -> Array:
    """Whether t0's size blurs f's t by more than a hundredth of a fixed step."""
    setting = frame.setting
    tick = jnp.finfo(system.dtype).eps * (abs(setting.t0) - 4 * setting.span)
    dt = setting.span / setting.control.n.astype(system.dtype)
    return (tick > 0.01 * dt) & (dt > 0) & system.plan.f.reads_time


def _below_rounding(system: System, frame: Frame, lane: Lane) -> Array:
    """Whether the tolerance is finer than the spacing of the numbers that y took."""
    tolerance = frame.setting.control
    rtols, atols = system.split(tolerance.rtol), system.split(tolerance.atol)
    shortfalls = [
        (float(jnp.finfo(y.dtype).eps) / 2 - lanes.along(rtol, y)) * abs(y) - lanes.along(atol, y)
        for state in (system.split(frame.setting.y0), lane.point.state.ys)
        for y, rtol, atol in zip(state, rtols, atols)
    ]
    rtol, atol = lanes.largest(rtols, system.dtype), lanes.largest(atols, system.dtype)
    at_peak = (float(jnp.finfo(system.dtype).eps) / 2 - rtol) * lane.peak - atol
    return lanes.largest([*shortfalls, at_peak], system.dtype) > 0


def _looks_stiff(system: System, frame: Frame, lane: Lane, dt: Array) -> Array:
    """Whether the step sits near the edge of stability for the Jacobian's dominant eigenvalue."""
    y = list(map(jnp.add, *lane.point.state))
    t = frame.within_span(frame.true_time(lane.point.time))
    nudge = system.plan.resolution**0.5 * jnp.maximum(
        lanes.size_of(y, system.dtype), 1e-6 * (lane.peak - lane.peak_error)
    )
    base = system.slope(frame, t, y)

    def dot(left: Any, right: Any) -> Array:
        products = ((a.conj() * b).real.reshape(-1, len(t)) for a, b in zip(left, right))
        return sum((p.sum(axis=0).astype(t.dtype) for p in products), jnp.zeros_like(t))

    def power_step(_: int, carry: Any) -> Any:
        v = [lanes.times(1 / lanes.size_of(carry[0], system.dtype), x) for x in carry[0]]
        moved = system.slope(frame, t, [a + lanes.times(nudge, x) for a, x in zip(y, v)])
        image = [lanes.times(1 / nudge, a - b) for a, b in zip(moved, base)]
        return image, dot(v, image) / dot(v, v)

    random = np.random.default_rng(0)
    start = [
        jnp.broadcast_to(random.uniform(-1, 1, (*a.shape[:-1], 1)).astype(a.dtype), a.shape)
        for a in y
    ]
    _, eigenvalue = lax.fori_loop(0, _POWER_ITERATIONS, power_step, (start, jnp.zeros_like(t)))
    method = system.plan.method
    interval = stability_interval(stability_polynomial(method.A, method.U, method.B), -1)
    return -eigenvalue * frame.setting.direction * dt > _STIFF_SHARE * interval
