"""A lane's state, its start, and one attempt at a step."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import control, events, lanes
from gee_jax._engine.plan import Array, Arrays, Piece, Sample
from gee_jax._engine.step import Stride, Trial, bubble_of, starting_slopes, take_step
from gee_jax._engine.system import Frame, System
from gee_jax._status import Code

RUNNING = -1


class Point(NamedTuple):
    """The differentiable part of a lane. `last` is the step in which an event happened."""

    time: Array
    state: Sample
    reused: list[Arrays]
    last: Piece | None


class Lane(NamedTuple):
    """One trajectory under way. A field that the plan does not need is None.

    Attributes:
        peak, peak_error: The largest |y| and |ε| so far.
        saved: How many of the save times lie behind.
        interpolated: In how many steps the interpolant's stages ran.
        gaps: The event functions' values at the start of the last step.
        blur: The most that the rounding of t has moved y, in units of the tolerance.
    """

    point: Point
    code: Array
    steps: Array
    peak: Array
    peak_error: Array
    rejected: Any = None
    controller: Any = None
    saved: Any = None
    interpolated: Any = None
    gaps: Any = None
    blur: Any = None

    @property
    def running(self) -> Array:
        """Whether each lane has more steps to take."""
        return self.code == RUNNING

    @property
    def attempts(self) -> Array:
        """Steps accepted and rejected."""
        return self.steps if self.rejected is None else self.steps + self.rejected


def first_code(*cases: tuple[Array, int], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    return reduce(
        lambda rest, case: jnp.where(case[0], jnp.int32(case[1]), rest), cases[::-1], otherwise
    )


def first_point(system: System, frame: Frame) -> Point:
    """y0, its error, and the slopes that the first step takes over."""
    plan, setting, width = system.plan, frame.setting, len(frame.rows)
    state = lanes.widen(Sample(system.split(setting.y0), system.split(setting.error0)), width)
    zero = jnp.zeros(width, system.dtype)
    shares = [plan.method.U[start, 1] for start, _ in plan.schedule.reused]
    reused = starting_slopes(system, frame, state, Stride(zero, zero, zero), shares)
    last = Piece(zero, zero, state, state, _no_bubble(system, state)) if plan.event else None
    return Point(zero, state, reused, last)


def _no_bubble(system: System, state: Sample) -> list[Arrays]:
    return [list(map(jnp.zeros_like, state.ys)) for _ in system.plan.method.interpolant.weights]


def starting_evals(system: System, frame: Frame) -> int:
    """The calls of f that `begin` makes."""
    reused = len(system.plan.schedule.reused)
    chooses = system.plan.adaptive and frame.setting.control.dt0 is None
    return max(reused, 1) + 1 if chooses else reused


def begin(system: System, frame: Frame) -> Lane:
    """The lanes before their first step."""
    plan, point = system.plan, first_point(system, frame)
    frame, (time, state, reused, _) = lax.stop_gradient((frame, point))
    count = jnp.zeros(time.shape, jnp.int32)
    peak, peak_error = (lanes.size_of(parts, system.dtype) for parts in state)
    code = first_code((~jnp.isfinite(peak + peak_error), Code.BAD_Y0), otherwise=count + RUNNING)
    code = jnp.where(frame.setting.fault != 0, frame.setting.fault, code)
    lane = Lane(point, code, count, peak, peak_error)
    if plan.adaptive:
        dt = frame.setting.control.dt0
        if dt is None:
            free = control.free_stride(frame, time)
            slope = (reused or starting_slopes(system, frame, state, free, [1.0]))[0]
            dt = control.first_step(system, frame, state, slope)
        controller = control.start_controller(system, frame, jnp.broadcast_to(dt, time.shape))
        lane = lane._replace(rejected=count, controller=controller)
    return lane._replace(
        saved=count if plan.save_times else None,
        interpolated=count if plan.interpolates else None,
        gaps=system.gaps(frame, time, state.ys) if plan.event else None,
        blur=time if plan.adaptive and plan.f.reads_time else None,
    )


def _try_step(system: System, frame: Frame, lane: Lane) -> tuple[Stride, Trial]:
    point = lane.point
    if system.plan.adaptive:
        stride = control.adaptive_stride(frame, point.time, lane.steps, lane.controller.dt)
    else:
        stride = control.fixed_stride(frame, point.time, lane.steps)
    return stride, take_step(system, frame, point.state, point.reused, stride)


def _piece(
    system: System, frame: Frame, before: Sample, stride: Stride, trial: Trial, needed: Array | None
) -> Piece:
    bubble = []
    if needed is not None:
        # Other lanes stay where f is known to be defined.
        short = stride._replace(size=jnp.where(needed, stride.size, 0))
        bubble = lanes.if_any(
            needed,
            lambda: bubble_of(system, frame, before, short, trial.slopes),
            _no_bubble(system, before),
        )
    return Piece(stride.start, stride.end, before, trial.state, bubble)


def _needs_piece(system: System, lane: Lane, saved: Any, crossed: Array) -> Array:
    needed = crossed | system.plan.dense
    return needed | (saved > lane.saved) if system.plan.save_times else needed


def attempt(system: System, frame: Frame, lane: Lane) -> tuple[Lane, Piece]:
    """Try one step in each running lane. The piece is valid where the count of steps rose."""
    plan, point, fence = system.plan, lane.point, system.tuning.fence
    stride, trial = _try_step(system, frame, lane)
    still_frame, still_stride, state = lax.stop_gradient((frame, stride, trial.state))
    peak, peak_error = (fence(lanes.size_of(parts, system.dtype)) for parts in state)
    finite = jnp.isfinite(peak + peak_error)
    error = jnp.zeros_like(peak)
    if plan.adaptive:
        for slope in trial.reused:
            finite &= jnp.isfinite(lanes.size_of(slope, system.dtype))
        if frame.tables.script is None:
            error = control.local_error(system, frame, lane.controller, point.state, stride, trial)
            error = lax.stop_gradient(error)

    moved = lane._replace(
        steps=lane.steps + 1,
        peak=jnp.maximum(lane.peak, peak),
        peak_error=jnp.maximum(lane.peak_error, peak_error),
    )
    crossed, needed = jnp.zeros_like(finite), None
    if plan.event:
        gaps = system.gaps(still_frame, still_stride.end, state.ys)
        crossed = reduce(jnp.logical_or, events.crossings(plan, lane.gaps, gaps))
        moved = moved._replace(gaps=lanes.select(crossed, lane.gaps, gaps))
    if frame.tables.saves is not None:
        moved = moved._replace(saved=_saves_passed(still_frame, lane.saved, still_stride.end))
    if plan.interpolates:
        passes = lane.running & finite & (error <= 1)
        needed = passes & _needs_piece(system, lane, moved.saved, crossed)
    piece = _piece(system, frame, point.state, stride, trial, needed)
    if needed is not None:
        finite &= ~needed | jnp.isfinite(lanes.size_of(piece.bubble[0], system.dtype))
    if lane.blur is not None:
        blur = _blur(system, still_frame, lax.stop_gradient(point.state), still_stride, state)
        moved = moved._replace(blur=jnp.maximum(lane.blur, blur))
    last = lanes.select(crossed, piece, point.last) if plan.event else None
    moved = moved._replace(point=Point(stride.end, trial.state, trial.reused, last))

    if plan.adaptive:
        error = fence(jnp.where(finite, error, jnp.inf))
        accept, stuck, controller = control.judge(
            system, still_frame, lane.controller, still_stride, error
        )
        arrived = still_stride.end >= frame.setting.span
    else:
        accept, stuck, arrived = finite, ~finite, moved.steps >= frame.setting.control.n
    after = lanes.select(lane.running & accept, moved, lane)
    if plan.adaptive:
        after = after._replace(
            controller=lanes.select(lane.running, controller, lane.controller),
            rejected=lane.rejected + (lane.running & ~accept).astype(jnp.int32),
        )
    if needed is not None:
        after = after._replace(interpolated=lane.interpolated + needed.astype(jnp.int32))
    code = first_code(
        (accept & crossed, Code.EVENT),
        (accept & arrived, Code.OK),
        (stuck & ~finite, Code.NOT_FINITE),
        (stuck, Code.STEP_UNDERFLOW),
        (lane.attempts + 1 >= plan.max_steps, Code.MAX_STEPS),
        otherwise=lane.code,
    )
    return after._replace(code=jnp.where(lane.running, code, lane.code)), piece


def _saves_passed(frame: Frame, saved: Array, end: Array) -> Array:
    """Most steps pass few save times, so counting on from the last beats a search."""
    saves = frame.tables.saves
    assert saves is not None

    def passes(count: Array) -> Array:
        return (count < saves.shape[1]) & (lanes.look_up(saves, frame.rows, count) <= end)

    def count_on(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count = carry[0] + carry[1].astype(jnp.int32)
        return count, passes(count)

    return lax.while_loop(lambda carry: carry[1].any(), count_on, (saved, passes(saved)))[0]


def _blur(system: System, frame: Frame, before: Sample, stride: Stride, after: Sample) -> Array:
    """How far y moves, in units of the tolerance, while t0 + elapsed stays one number."""
    setting = frame.setting
    tick = 0.25 * jnp.finfo(system.dtype).eps * jnp.maximum(abs(setting.t0) - 4 * setting.span, 0)
    unscaled = setting._replace(control=setting.control._replace(scale=jnp.ones_like(setting.t0)))
    sizes = [jnp.maximum(abs(a), abs(b)) for a, b in zip(before.ys, after.ys)]
    allowed = control.allowances(system, frame._replace(setting=unscaled), sizes)
    moves = (abs(b - a) / limit for a, b, limit in zip(before.ys, after.ys, allowed))
    return jnp.where(
        tick * stride.size > 0, lanes.largest(moves, system.dtype) * tick / stride.size, 0
    )


def replay(system: System, frame: Frame, lane: Lane, after: Lane) -> tuple[Point, Piece]:
    """The differentiable part of the attempt that led to `after`, in lanes that accepted it.

    Decisions are read from `after`, since code compiled apart might round its way to others.
    """
    stride, trial = _try_step(system, frame, lane)
    crossed, needed = after.code == int(Code.EVENT), None
    if system.plan.interpolates:
        needed = (after.steps > lane.steps) & _needs_piece(system, lane, after.saved, crossed)
    piece = _piece(system, frame, lane.point.state, stride, trial, needed)
    last = jax.tree.map(jnp.zeros_like, lane.point.last)
    last = lanes.select(crossed, piece, last) if system.plan.event else None
    return Point(stride.end, trial.state, trial.reused, last), piece
