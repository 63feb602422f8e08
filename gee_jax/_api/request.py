"""A call of `solve` or `solve_batch`, checked and split into static and traced parts."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api import state
from gee_jax._api.axes import Axes, batch_size, leaf_axes
from gee_jax._api.options import Adaptive, Event, FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.times import Span, Times, as_times, on_host, resolution_of, step_count
from gee_jax._api.tracing import Arguments, Traced, shape_of, trace
from gee_jax._engine.plan import Plan, time_dtype
from gee_jax._engine.tuning import bytes_of
from gee_jax._methods.catalogue import get_method
from gee_jax._methods.numbers import whole_number

ADAPTIVE_MAX_STEPS = 100_000
FIXED_MAX_STEPS = 100_000_000
# Recording each step allocates max_steps slots, so the default shrinks to fit this much memory.
_RECORD_BYTES = 1 << 22
_FEWEST_SLOTS = 4096
# GlobalTol compares its passes at this many times when the user's own times differ between passes.
_PROBES = 16


class Values(NamedTuple):
    """The traced part of a request. `control` holds the numbers of `steps=`, by name."""

    span: Span
    y0: list[Any]
    error0: list[Any] | None
    params: list[Any]
    control: dict[str, Any]
    save_at: Times | None


@dataclasses.dataclass(frozen=True)
class Spec:
    """The static part of a request.

    Attributes:
        state, saved: The structures of y and of what is saved.
        resolution: That of the coarsest dtype in which the user gave times.
        eager_limit: Whether a fixed-step solve that cannot finish ends before it starts.
    """

    plan: Plan
    state: Any
    saved: Any
    resolution: float
    eager_limit: bool


class Request(NamedTuple):
    """`axes` is like `values`, with the batch axis of each leaf, or None."""

    spec: Spec
    values: Values
    axes: Values
    size: int | None


def make_request(
    f: Any,
    t_span: Any,
    y0: Any,
    args: Any,
    axes: Axes | None,
    *,
    method: Any,
    steps: Any,
    save_at: Any,
    save_fn: Any,
    dense: bool,
    error0: Any,
    event: Any,
    max_steps: Any,
) -> Request:
    """Check a call's arguments, and trace its functions."""
    batched, axes = axes is not None, axes or Axes()
    span, span_axes = _span(t_span, axes.t_span)
    events = _events(event)
    functions = {"event": tuple(e.function for e in events) or None, "save_fn": save_fn}
    model = _model(f, functions, y0, args, axes, batched)
    steps = LocalTol() if steps is None else steps
    control, control_axes = _control(steps, axes.steps, model)
    every_step = isinstance(save_at, str)
    if every_step and save_at != "steps":
        raise ValueError(f'save_at is {save_at!r}. Give None, "steps" or an array of times.')
    saves = None if every_step or save_at is None else _table("save_at", save_at, axes.save_at)
    errors, error_axes = _error0(error0, axes, model)
    values = Values(span, model.y0, errors, model.params, control, saves)
    saves_axes = None if saves is None else Times(axes.save_at, axes.save_at)
    all_axes = Values(span_axes, model.y0_axes, error_axes, model.param_axes, control_axes, saves_axes)
    size = batch_size(values, all_axes) if batched else None
    resolution = resolution_of(t_span, None if every_step else save_at, getattr(steps, "ts", None))
    _check_times(values, all_axes, resolution)

    kind = {FixedStep: "fixed", Grid: "grid", LocalTol: "local", GlobalTol: "global"}[type(steps)]
    plan = Plan(
        get_method(method),
        kind,  # type: ignore[arg-type]
        **model.programs,
        signal=getattr(steps, "signal", "embedded"),
        has_stops="stops" in control,
        save_times=0 if saves is None else _length(saves, axes.save_at),
        save_steps=every_step,
        dense=bool(dense),
        directions=tuple(e.direction for e in events),
    )
    if kind == "global" and saves is None and (every_step or dense):
        plan = dataclasses.replace(plan, save_times=_PROBES)
    plan = _with_limits(plan, steps, values, all_axes, max_steps, resolution)
    _check_plan(plan, control, control_axes)
    spec = Spec(plan, model.structure, model.saved, resolution, max_steps is None)
    return Request(spec, values, all_axes, size)


def _span(t_span: Any, axis: Any) -> tuple[Span, Span]:
    if getattr(t_span, "ndim", 0) == 2 and isinstance(axis, int) and t_span.shape[1 - axis] == 2:
        t_span, axis = tuple(t_span.T if axis in (0, -2) else t_span), 0
    if not hasattr(t_span, "__len__") or getattr(t_span, "ndim", 1) != 1 or len(t_span) != 2:
        raise ValueError(f"t_span is {t_span!r:.60}. Give the pair (t0, t1).")
    ends = [as_times("t_span", end) for end in t_span]
    if isinstance(axis, int):
        # One number stands for every trajectory's.
        axis = [axis if end.value.ndim or not any(e.value.ndim for e in ends) else None for end in ends]
    axes = leaf_axes("t_span", tuple(axis) if axis else None, tuple(end.value for end in ends))
    for end, axis in zip(ends, axes):
        if end.value.ndim != (axis is not None):
            raise ValueError(
                f"t_span holds an array of shape {end.value.shape}. Give two numbers, or batch "
                'them with solve_batch(..., in_axes={"t_span": 0}).'
            )
    return Span(*ends), Span(*(Times(axis, axis) for axis in axes))


def _events(event: Any) -> list[Event]:
    given = [] if event is None else event if type(event) in (list, tuple) else [event]
    return [e if isinstance(e, Event) else Event(e) for e in given]


class _Model(NamedTuple):
    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    y0: list[Any]
    y0_axes: list[Any]
    params: list[Any]
    param_axes: list[Any]
    programs: dict[str, Any]
    saved: Any


def _model(f: Any, others: dict[str, Any], y0: Any, args: Any, axes: Axes, batched: bool) -> _Model:
    """Trace the functions, under each reading of ambiguous arguments until one works.

    A list of numbers is a pytree if f treats it as one, and else an array. Python integers in args
    are traced, so that new values need no compiling, unless f needs them for a shape or a branch.
    """
    states = [state.with_arrays(y0)]
    if not batched and jax.tree.structure(states[0]) != jax.tree.structure(y0):
        states.insert(0, y0)
    if axes.args is not None and state.is_number_list(args) and isinstance(axes.args, int):
        args = state.as_array(args)
    kinds = [(float, complex, int)]
    if any(type(leaf) is int for leaf in jax.tree.leaves(args)):
        kinds.append((float, complex))
    readings = [(y, Arguments.of(args, numbers)) for y in states for numbers in kinds]
    for y, arguments in readings[:-1]:
        try:
            return _traced_model(f, others, y, arguments, axes)
        except (TypeError, ValueError, AttributeError, IndexError):
            continue
    return _traced_model(f, others, *readings[-1], axes)


def _traced_model(f: Any, others: dict[str, Any], y0: Any, args: Arguments, axes: Axes) -> _Model:
    leaves, structure = jax.tree.flatten(y0)
    dtypes = state.state_dtypes(leaves)
    y0_axes = leaf_axes("y0", axes.y0, y0)
    shapes = [
        jax.ShapeDtypeStruct(shape_of(leaf, axis).shape, dtype)
        for leaf, axis, dtype in zip(leaves, y0_axes, dtypes)
    ]
    if not sum(math.prod(shape.shape) for shape in shapes):
        raise ValueError("y0 is empty. Give at least one number.")
    args_axes = leaf_axes("args", axes.args, args.rebuilt(args.arrays))
    params, param_axes = args.arrays, [args_axes[i] for i in args.dynamic]
    t = jax.ShapeDtypeStruct((), time_dtype(shapes))
    inputs = (t, structure.unflatten(shapes), list(map(shape_of, params, param_axes)))
    conformers = {"f": state.conform_slope, "event": state.conform_gaps, "save_fn": state.conform_saved}
    programs, saved = {}, structure
    for name, function in ({"f": f} | others).items():
        if function is not None or name == "f":
            traced: Traced = trace(function, conformers[name], inputs, args, name)
            own = range(len(params), len(params) + len(traced.closed))
            programs[name] = traced.program((*range(len(args.dynamic)), *own))
            params, param_axes = params + traced.closed, param_axes + [None] * len(own)
            saved = traced.structure if name == "save_fn" else saved
    return _Model(structure, shapes, leaves, y0_axes, params, param_axes, programs, saved)


def _per_component(
    name: str, value: Any, axis: Any, model: _Model
) -> tuple[list[Any], list[Any]]:
    """A value and an axis for each leaf of y, checked to broadcast to the leaf."""
    one_for_all = axis is not None and state.is_array(value)
    count = model.structure.num_leaves
    leaves = [value] * count if one_for_all else state.like_state(name, value, model.structure)
    axes = leaf_axes(name, axis, model.structure.unflatten(leaves))
    for leaf, axis, like in zip(leaves, axes, model.shapes):
        shape = shape_of(leaf, axis).shape
        if len(shape) > like.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], like.shape[::-1])):
            raise ValueError(
                f"{name} has shape {shape} where y0 has shape {like.shape}. Give one number, or "
                "one for each component."
            )
    return leaves, axes


def _error0(error0: Any, axes: Axes, model: _Model) -> tuple[Any, Any]:
    if error0 is None:
        return None, None
    follows = axes.error0 == "y0" and all(map(np.ndim, jax.tree.leaves(state.with_arrays(error0))))
    axis = axes.y0 if follows else None if axes.error0 == "y0" else axes.error0
    return _per_component("error0", error0, axis, model)


def _table(name: str, given: Any, axis: Any) -> Times:
    times = as_times(name, given)
    leaf_axes(name, axis, times.value)
    if times.value.ndim != 1 + (axis is not None) or not _length(times, axis):
        raise ValueError(
            f"{name} has shape {times.value.shape}. Give a one-dimensional array of times."
        )
    return times


def _length(times: Times, axis: int | None) -> int:
    return shape_of(times.value, axis).shape[0]


def _control(steps: Any, axis: Any, model: _Model) -> tuple[dict[str, Any], dict[str, Any]]:
    if type(steps) not in (FixedStep, Grid, LocalTol, GlobalTol):
        raise TypeError(
            f"steps is {steps!r:.60}. Give gee.LocalTol(rtol, atol), gee.GlobalTol(rtol, atol), "
            "gee.FixedStep(dt) or gee.Grid(ts)."
        )
    control, axes = {}, {}
    for name, value in vars(steps).items():
        if value is None or name == "signal" or (name == "stops" and not np.size(value)):
            continue
        own = axis.get(name) if isinstance(axis, dict) else axis
        if name in ("rtol", "atol"):
            value = value if own is None else state.with_arrays(value)
            own = own if all(map(np.ndim, jax.tree.leaves(value))) else None
            control[name], axes[name] = _per_component(name, value, own, model)
        elif name in ("ts", "stops"):
            value = value if np.ndim(value) else state.as_array(value)[None]
            own = own if np.ndim(value) > 1 else None
            control[name], axes[name] = _table(name, value, own), Times(own, own)
        else:
            control[name] = value = state.as_array(value)
            (axes[name],) = leaf_axes(name, own if value.ndim else None, value)
            if value.ndim != (axes[name] is not None):
                raise ValueError(
                    f"{name} has shape {value.shape}. Give one number, or batch it with "
                    'solve_batch(..., in_axes={"steps": 0}).'
                )
    return control, axes


def _check_times(values: Values, axes: Values, resolution: float) -> None:
    """Refuse wrong times that all trajectories share. Any others are reported in the status."""
    span = None if jax.tree.leaves(axes.span) else on_host(values.span)
    if span is None:
        return
    ends = f"t_span is ({span.t0.value}, {span.t1.value})"
    if not np.isfinite(jax.tree.leaves(span)).all():
        raise ValueError(f"{ends}. Give finite times.")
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


def _with_limits(
    plan: Plan, steps: Any, values: Values, axes: Values, max_steps: Any, resolution: float
) -> Plan:
    """The plan with its number of steps, its limit on them, and its slots to record them."""
    count = None
    if isinstance(steps, Grid):
        count = max(_length(values.control["ts"], axes.control["ts"].value) - 1, 1)
    elif isinstance(getattr(steps, "n", None), int):
        count = steps.n
    limit = count or (ADAPTIVE_MAX_STEPS if isinstance(steps, Adaptive) else FIXED_MAX_STEPS)
    if max_steps is not None:
        limit = whole_number(max_steps, "max_steps", 1, 2 * 10**9)
    plan = dataclasses.replace(plan, count=count, max_steps=limit)
    if not (plan.save_steps or plan.dense):
        return plan
    slots = count or _most_fixed_steps(values, resolution)
    if slots is None and max_steps is None:
        copies = 2 + plan.dense * (4 + len(plan.method.interpolant.weights))
        fitting = _RECORD_BYTES // (copies * bytes_of(plan.state))
        slots = min(ADAPTIVE_MAX_STEPS, max(fitting, _FEWEST_SLOTS))
    slots = min(slots or limit, limit)
    return dataclasses.replace(plan, slots=slots, max_steps=slots)


def _most_fixed_steps(values: Values, resolution: float) -> int | None:
    known = on_host((values.span, values.control.get("dt"), values.control.get("n")))
    if known is None or "rtol" in values.control:
        return None
    span, dt, counts = known
    if counts is None:
        resolution = max(resolution, resolution_of(dt))
        dt = abs(dt).astype(jax.dtypes.canonicalize_dtype(float))
        with np.errstate(all="ignore"):
            counts = step_count(span.length, dt, 2 * span.slack(resolution))
    return int(np.max(counts, where=np.isfinite(counts), initial=1))


def _check_plan(plan: Plan, control: dict[str, Any], axes: dict[str, Any]) -> None:
    if plan.adaptive and plan.signal == "embedded" and plan.method.embedded is None:
        raise ValueError(
            f"method {plan.method.name!r} has no embedded weights to choose steps by. Use fixed "
            'steps, another method, or signal="increment".'
        )
    if plan.control == "global" and plan.save_fn:
        for name in ("rtol", "atol"):
            first, *rest = control[name]
            if shape_of(first, axes[name][0]).shape or any(x is not first for x in rest):
                raise ValueError(
                    f"{name} is given per component of y, but GlobalTol holds what save_fn "
                    "returns. Give one number."
                )
