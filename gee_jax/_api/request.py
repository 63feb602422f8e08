"""A call of `solve` or `solve_batch`, checked and split into static and traced parts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._api.advice import STATE, check_signatures
from gee_jax._api.axes import Axes, batch_size
from gee_jax._api.frames import without_tables
from gee_jax._api.jumps import JumpArguments
from gee_jax._api.limits import with_limits
from gee_jax._api.mass import read_mass
from gee_jax._api.model import TracedModel, trace_model
from gee_jax._api.options import FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.steppers import explicit_stepper, stiff_obstacle, stiff_stepper
from gee_jax._api.times import Span, Times, resolution_of
from gee_jax._api.tracing import shape_of
from gee_jax._api.values import (
    Values,
    check_times,
    read_control,
    read_error0,
    read_span,
    read_times,
    time_count,
)
from gee_jax._backends.choice import Backend, settle
from gee_jax._methods.catalogue import AUTO, DEFAULT_METHOD, STIFF_METHOD, get_method
from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._solver.controllers.adaptive import Adaptive
from gee_jax._solver.controllers.fixed import Fixed, OnGrid
from gee_jax._solver.core.model import Model
from gee_jax._solver.plan import Plan, Saving
from gee_jax._tracing.switches import switches_in_time

# GlobalTol compares its passes at this many times when the user's own times differ between passes.
_COMPARED_TIMES = 16
_CONTROLLERS: dict[type, Any] = {
    FixedStep: Fixed(),
    Grid: OnGrid(),
    LocalTol: Adaptive(),
    GlobalTol: Adaptive(),
}


@dataclasses.dataclass(frozen=True)
class Spec:
    """The static part of a request.

    Attributes:
        plan, backend: What the solver does, and the back end that runs it.
        state, saved: The pytree structures of y and of what is saved.
        resolution: The machine epsilon of the coarsest dtype in which the user gave times.
        eager_limit: Whether a fixed-step solve that cannot finish ends before it starts.
        avoids_nan: Whether `jax_debug_nans` is on, so that padding must be infinite instead.
        settles: Whether y0 is first moved onto the algebraic equations, however far off it is.
        is_auto: Whether the user gave `method="auto"`, so that no message may advise it.
    """

    plan: Plan
    state: Any
    saved: Any
    resolution: float
    eager_limit: bool
    backend: Backend
    avoids_nan: bool
    settles: bool
    is_auto: bool


class Request(NamedTuple):
    """A checked call.

    Attributes:
        spec, values: Its static part, and its traced part.
        axes: Like `values`, with the batch axis of each leaf, or None for a shared leaf.
        size: The number of trajectories, or None for a single solve.
        fallback: Returns the spec of the stiff solve behind `method="auto"`.
    """

    spec: Spec
    values: Values
    axes: Values
    size: int | None
    fallback: Callable[[], Spec] | None


class Call(NamedTuple):
    """The keyword arguments that `solve` and `solve_batch` share."""

    method: Any
    steps: Any
    save_at: Any
    save_fn: Any = None
    dense: bool = False
    error0: Any = None
    event: Any = None
    max_steps: Any = None
    backend: Backend = "auto"
    mass: Any = None
    impulses: Any = None
    max_crossings: Any = None
    settle: Any = False


def make_request(f: Any, t_span: Any, y0: Any, args: Any, axes: Axes | None, call: Call) -> Request:
    """Check a call's arguments, and trace its functions."""
    batched, axes = axes is not None, axes or Axes()
    t_span, y0, save_at, error0, mass = map(
        without_tables, (t_span, y0, call.save_at, call.error0, call.mass)
    )
    call = call._replace(save_at=save_at, error0=error0, mass=mass)
    span, span_axes = read_span(t_span, axes.t_span)
    call = call._replace(steps=LocalTol() if call.steps is None else call.steps)
    if not isinstance(call.settle, bool | np.bool_):
        raise TypeError(f"settle is {call.settle!r:.60}. Give True or False.")
    jumps = JumpArguments.of(call.event, call.impulses)
    try:
        model = trace_model(f, jumps.functions | {"save_fn": call.save_fn}, y0, args, axes, batched)
    except TypeError:
        check_signatures([("f", f, STATE), ("save_fn", call.save_fn, STATE), *jumps.signatures])
        raise
    values, all_axes = _read_values(call, axes, model, span, span_axes)
    impulses, impulse_axes = jumps.impulse_times(axes.impulses, span)
    values, all_axes = values._replace(impulses=impulses), all_axes._replace(impulses=impulse_axes)
    size = batch_size(values, all_axes) if batched else None
    times = None if values.save_at is None else call.save_at
    resolution = resolution_of(t_span, times, getattr(call.steps, "ts", None), jumps.impulses)
    check_times(values, all_axes, resolution, jumps.can_end)
    plan = _plan(call, jumps, model, values, all_axes, size)
    plan = with_limits(plan, call.steps, values, all_axes, call.max_steps, resolution)
    if isinstance(call.steps, GlobalTol) and plan.model.save_fn:
        _check_one_tolerance(values.control, all_axes.control)

    def spec_of(plan: Plan) -> Spec:
        backend, eager_limit = settle(call.backend, plan), call.max_steps is None
        return Spec(
            plan,
            model.structure,
            model.saved,
            resolution,
            eager_limit,
            backend,
            jax.debug_nans.value,
            bool(call.settle) and plan.model.has_mass,
            _is_auto(call.method),
        )

    def fallback() -> Spec:
        stepper = stiff_stepper(get_method(STIFF_METHOD), call.steps, model, None)
        return spec_of(dataclasses.replace(plan, stepper=stepper, hands_over=False, stands_by=True))

    return Request(spec_of(plan), values, all_axes, size, fallback if plan.hands_over else None)


def _read_values(
    call: Call, axes: Axes, model: TracedModel, span: Span, span_axes: Span
) -> tuple[Values, Values]:
    control, control_axes = read_control(call.steps, axes.steps, model)
    saves, saves_axes = None, None
    if isinstance(call.save_at, str):
        if call.save_at != "steps":
            raise ValueError(
                f'save_at is {call.save_at!r}. Give None, "steps" or an array of times.'
            )
    elif call.save_at is not None:
        saves = read_times("save_at", call.save_at, axes.save_at)
        saves_axes = Times(axes.save_at, axes.save_at)
    errors, error_axes = read_error0(call.error0, axes, model)
    mass, mass_axes = read_mass(call.mass, axes.mass, model.shapes)
    return (
        Values(span, model.y0, errors, model.params, control, saves, mass),
        Values(
            span_axes,
            model.y0_axes,
            error_axes,
            model.param_axes,
            control_axes,
            saves_axes,
            mass_axes,
        ),
    )


def _plan(
    call: Call,
    jumps: JumpArguments,
    traced: TracedModel,
    values: Values,
    axes: Values,
    size: int | None,
) -> Plan:
    steps, every_step = call.steps, isinstance(call.save_at, str)
    save_times = 0
    if values.save_at is not None and axes.save_at is not None:
        save_times = time_count(values.save_at, axes.save_at.value)
    elif isinstance(steps, GlobalTol) and (every_step or call.dense):
        save_times = _COMPARED_TIMES
    stops, programs = "stops" in values.control, traced.programs
    adaptive = isinstance(steps, LocalTol | GlobalTol)
    model = Model(
        programs["f"],
        save_fn=programs.get("save_fn"),
        events=jumps.traced_events(traced, call.max_crossings, size),
        impulse=programs.get("impulse"),
        lands_on_switches=adaptive and bool(switches_in_time(programs["f"])),
        has_stops=stops,
        has_mass=values.mass is not None,
    )
    auto = _is_auto(call.method)
    chosen = DEFAULT_METHOD if values.mass is None else STIFF_METHOD
    method = get_method(chosen if auto else call.method)
    stepper: Any
    if isinstance(method, Rosenbrock):
        stepper, auto = stiff_stepper(method, steps, traced, values.mass), False
    elif values.mass is not None:
        raise ValueError(
            f'mass is given, but the method {method.name!r} is explicit. Give method="stiff".'
        )
    else:
        interpolates = bool(save_times or call.dense or jumps.events)
        stepper = explicit_stepper(method, steps, interpolates, model.has_jumps or stops)
    return Plan(
        model,
        stepper,
        _CONTROLLERS[type(steps)],
        Saving(times=save_times, steps=every_step, dense=bool(call.dense)),
        verified=isinstance(steps, GlobalTol),
        hands_over=auto and stiff_obstacle(traced) is None,
    )


def _is_auto(method: Any) -> bool:
    return isinstance(method, str) and method == AUTO


def _check_one_tolerance(control: dict[str, Any], axes: dict[str, Any]) -> None:
    for name in ("rtol", "atol"):
        first, *rest = control[name]
        if shape_of(first, axes[name][0]).shape or any(x is not first for x in rest):
            raise ValueError(
                f"{name} is given per component of y, but GlobalTol holds what save_fn "
                "returns. Give one number."
            )
