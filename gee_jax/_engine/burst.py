"""Runs of equal steps with no output between them, which need none of an attempt's bookkeeping."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._engine import control, lanes
from gee_jax._engine.attempt import Lane, Point, first_code
from gee_jax._engine.plan import Array, Arrays
from gee_jax._engine.step import take_step
from gee_jax._engine.system import Frame, System
from gee_jax._status import Code

LONGEST = 128


def can_burst(system: System) -> bool:
    """Whether the plan's steps are equal, and nothing looks at them."""
    plan = system.plan
    return system.tuning.cpu and plan.control == "fixed" and not (plan.interpolates or plan.slots)


def _raised(peaks: Arrays, parts: Arrays) -> Arrays:
    """The largest magnitudes so far, an array for each shape. Passing over NaN makes it cheap."""
    by_shape = {peak.shape: peak for peak in peaks}
    for part in parts:
        peak = by_shape[part.shape]
        size = abs(part).astype(peak.dtype)
        by_shape[part.shape] = jnp.where(size > peak, size, peak)
    return list(by_shape.values())


def burst(system: System, frame: Frame, lane: Lane, longest: Array) -> tuple[Lane, Array, Array]:
    """The lanes after up to `longest` steps, that number, and whether any lane stayed behind.

    A lane stays behind if it ceased to be finite at an unknown step. Single steps will find it.
    """
    spacing, most = frame.setting.control, system.plan.max_steps
    # Each lane's last step, which may be shorter, is a burst of its own.
    ahead = jnp.where(lane.running, jnp.minimum(spacing.n, most) - lane.steps - 1, LONGEST)
    count = jnp.maximum(jnp.minimum(ahead.min(), longest), 1)
    stride = control.fixed_stride(frame, lane.point.time, lane.steps)

    def step(done: Array, carry: Any) -> Any:
        state, reused, peaks = carry
        start = (lane.steps + done).astype(system.dtype) * spacing.dt
        trial = take_step(system, frame, state, reused, stride._replace(start=start))
        return (
            trial.state,
            trial.reused,
            list(map(_raised, peaks, lax.stop_gradient(trial.state))),
        )

    zeros = [
        jnp.zeros(shape, system.dtype)
        for shape in dict.fromkeys(a.shape for a in lane.point.state.ys)
    ]
    start = (lane.point.state, lane.point.reused, [zeros, zeros])
    state, reused, peaks = lax.fori_loop(jnp.int32(0), count, step, start)
    peak = lanes.largest([lane.peak, *peaks[0]], system.dtype)
    peak_error = lanes.largest([lane.peak_error, *peaks[1]], system.dtype)
    steps = lane.steps + count
    point = Point(control.fixed_stride(frame, stride.start, steps - 1).end, state, reused, None)
    finite = jnp.isfinite(
        lanes.size_of(lax.stop_gradient([*state.ys, *state.errors]), system.dtype)
    )
    code = first_code(
        (~finite, Code.NOT_FINITE),
        (steps >= spacing.n, Code.OK),
        (steps >= most, Code.MAX_STEPS),
        otherwise=lane.code,
    )
    moved = lane._replace(point=point, steps=steps, peak=peak, peak_error=peak_error)
    behind = lane.running & ~finite & (count > 1)
    after = lanes.select(lane.running & finite, moved, lane)
    return (
        after._replace(code=jnp.where(lane.running & ~behind, code, lane.code)),
        count,
        behind.any(),
    )
