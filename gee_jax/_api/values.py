"""The traced part of a request: its times and numbers, read and checked."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._api import state
from gee_jax._api.axes import Axes, leaf_axes
from gee_jax._api.model import TracedModel, per_component
from gee_jax._api.options import FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.times import Span, Times, as_times, on_host
from gee_jax._api.tracing import shape_of
from gee_jax._solver.core.problem import Mass


class ImpulseTimes(NamedTuple):
    """The times of impulses: `in_order` if known to run from t0 to t1, and otherwise `to_sort`."""

    in_order: Times | None
    to_sort: Times | None


class Values(NamedTuple):
    """The traced part of a request.

    Attributes:
        span, save_at, mass, impulses: These arguments of the call, once they have been read.
        y0, error0: The leaves of these arguments.
        params: The arrays that the user's functions read.
        control: The numbers of `steps=`, by name.
        wanted: Whether to solve each trajectory; None to solve all.
    """

    span: Span
    y0: list[Any]
    error0: list[Any] | None
    params: list[Any]
    control: dict[str, Any]
    save_at: Times | None
    mass: Mass | None = None
    impulses: ImpulseTimes | None = None
    wanted: Any = None


def read_span(t_span: Any, axis: Any) -> tuple[Span, Span]:
    """t0 and t1, and their batch axes."""
    if getattr(t_span, "ndim", 0) == 2 and isinstance(axis, int) and t_span.shape[1 - axis] == 2:
        t_span, axis = tuple(t_span.T if axis in (0, -2) else t_span), 0
    if not hasattr(t_span, "__len__") or getattr(t_span, "ndim", 1) != 1 or len(t_span) != 2:
        raise ValueError(f"t_span is {t_span!r:.60}. Give the pair (t0, t1).")
    ends = [as_times("t_span", end) for end in t_span]
    if isinstance(axis, int):
        # One number stands for every trajectory's.
        axis = [
            axis if end.value.ndim or not any(e.value.ndim for e in ends) else None for end in ends
        ]
    axes = leaf_axes("t_span", tuple(axis) if axis else None, tuple(end.value for end in ends))
    for end, axis in zip(ends, axes):
        if end.value.ndim != (axis is not None):
            raise ValueError(
                f"t_span holds an array of shape {end.value.shape}. Give two numbers, or batch "
                'them with solve_batch(..., in_axes={"t_span": 0}).'
            )
    return Span(*ends), Span(*(Times(axis, axis) for axis in axes))


def read_error0(error0: Any, axes: Axes, model: TracedModel) -> tuple[Any, Any]:
    """The leaves of error0 and their batch axes."""
    if error0 is None:
        return None, None
    follows = axes.error0 == "y0" and all(map(np.ndim, jax.tree.leaves(state.with_arrays(error0))))
    axis = axes.y0 if follows else None if axes.error0 == "y0" else axes.error0
    return per_component("error0", error0, axis, model)


def read_times(name: str, given: Any, axis: Any) -> Times:
    """Check an argument that is a row of times, or has a row for each trajectory."""
    times = as_times(name, given)
    leaf_axes(name, axis, times.value)
    if times.value.ndim != 1 + (axis is not None) or not time_count(times, axis):
        raise ValueError(
            f"{name} has shape {times.value.shape}. Give a one-dimensional array of times."
        )
    return times


def time_count(times: Times, axis: int | None) -> int:
    """The length of a row of times."""
    return shape_of(times.value, axis).shape[0]


def read_control(
    steps: Any, axis: Any, model: TracedModel
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The numbers of `steps=` and their batch axes, by name."""
    if type(steps) not in (FixedStep, Grid, LocalTol, GlobalTol):
        raise TypeError(
            f"steps is {steps!r:.60}. Give gee.LocalTol(rtol, atol), gee.GlobalTol(rtol, atol), "
            "gee.FixedStep(dt) or gee.Grid(ts)."
        )
    control: dict[str, Any] = {}
    axes: dict[str, Any] = {}
    for name, value in vars(steps).items():
        if value is None or name == "signal" or (name == "stops" and not np.size(value)):
            continue
        own = axis.get(name) if isinstance(axis, dict) else axis
        if name in ("rtol", "atol"):
            value = value if own is None else state.with_arrays(value)
            own = own if all(map(np.ndim, jax.tree.leaves(value))) else None
            control[name], axes[name] = per_component(name, value, own, model)
        elif name in ("ts", "stops"):
            value = value if np.ndim(value) else state.as_array(value)[None]
            own = own if np.ndim(value) > 1 else None
            control[name], axes[name] = read_times(name, value, own), Times(own, own)
        else:
            control[name] = value = state.as_array(value)
            (axes[name],) = leaf_axes(name, own if value.ndim else None, value)
            if value.ndim != (axes[name] is not None):
                raise ValueError(
                    f"{name} has shape {value.shape}. Give one number, or batch it with "
                    'solve_batch(..., in_axes={"steps": 0}).'
                )
    return control, axes


def check_times(values: Values, axes: Values, resolution: float, can_end: bool) -> None:
    """Refuse wrong times that all trajectories share. Any others are reported in the status."""
    span = None if jax.tree.leaves(axes.span) else on_host(values.span)
    if span is None:
        return
    ends = f"t_span is ({span.t0.value}, {span.t1.value})"
    if not (
        np.isfinite(span.t0.value)
        and (np.isfinite(span.t1.value) or (can_end and np.isinf(span.t1.value)))
    ):
        raise ValueError(
            f"{ends}. Give finite times, or for an infinite t1 an event that ends the solve."
        )
    tables = {
        "save_at": (values.save_at, axes.save_at),
        "Grid's ts": (values.control.get("ts"), axes.control.get("ts")),
    }
    for name, (times, axis) in tables.items():
        times = None if jax.tree.leaves(axis) else on_host(times)
        if times is None:
            continue
        if (misplaced := span.misplaced(times, resolution)).any():
            i = int(np.argmax(misplaced))
            raise ValueError(
                f"{name}[{i}] is {times.value[i]}, out of order or outside the span: {ends}. Give "
                "times within it, sorted from t0 to t1."
            )
        if name != "save_at" and (len(times.value) < 2 or span.misses_ends(times, resolution)):
            raise ValueError(
                f"{name} run from {times.value[0]} to {times.value[-1]}, but {ends}. Start the "
                "grid at t0 and end it at t1."
            )
    dt = on_host(values.control.get("dt")) if axes.control.get("dt") is None else None
    if dt is not None and dt < 0 and span.t1.since(span.t0) > 0:
        raise ValueError(f"dt is {dt}, but {ends}, which runs forward. Give a positive dt.")
