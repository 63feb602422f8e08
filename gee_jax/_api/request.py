"""A call of `solve` or `solve_batch`, checked and split into static and traced parts."""

import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from gee_jax._api.axes import Axes, batch_size
from gee_jax._api.limits import with_limits
from gee_jax._api.model import trace_model
from gee_jax._api.options import Event, FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.times import Times, resolution_of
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
from gee_jax._methods.catalogue import get_method
from gee_jax._methods.tableau import Tableau
from gee_jax._solver.controllers.adaptive import Adaptive
from gee_jax._solver.controllers.fixed import Fixed, OnGrid
from gee_jax._solver.passes.protocol import SinglePass
from gee_jax._solver.passes.verified import Verified
from gee_jax._solver.plan import Plan
from gee_jax._solver.steppers.general_linear import GeneralLinear

# GlobalTol compares its passes at this many times when the user's own times differ between passes.
_PROBES = 16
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
        state, saved: The structures of y and of what is saved.
        resolution: That of the coarsest dtype in which the user gave times.
        eager_limit: Whether a fixed-step solve that cannot finish ends before it starts.
        avoids_nan: Whether `jax_debug_nans` is on, so that padding must be infinite instead.
    """

    plan: Plan
    state: Any
    saved: Any
    resolution: float
    eager_limit: bool
    backend: Backend
    avoids_nan: bool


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
    backend: Backend,
) -> Request:
    """Check a call's arguments, and trace its functions."""
    batched, axes = axes is not None, axes or Axes()
    span, span_axes = read_span(t_span, axes.t_span)
    events = _events(event)
    functions = {"event": tuple(e.function for e in events) or None, "save_fn": save_fn}
    model = trace_model(f, functions, y0, args, axes, batched)
    steps = LocalTol() if steps is None else steps
    control, control_axes = read_control(steps, axes.steps, model)
    every_step = isinstance(save_at, str)
    if every_step and save_at != "steps":
        raise ValueError(f'save_at is {save_at!r}. Give None, "steps" or an array of times.')
    saves = None if every_step or save_at is None else read_times("save_at", save_at, axes.save_at)
    errors, error_axes = read_error0(error0, axes, model)
    values = Values(span, model.y0, errors, model.params, control, saves)
    saves_axes = None if saves is None else Times(axes.save_at, axes.save_at)
    all_axes = Values(
        span_axes, model.y0_axes, error_axes, model.param_axes, control_axes, saves_axes
    )
    size = batch_size(values, all_axes) if batched else None
    resolution = resolution_of(t_span, None if every_step else save_at, getattr(steps, "ts", None))
    check_times(values, all_axes, resolution)

    save_times = 0 if saves is None else time_count(saves, axes.save_at)
    if isinstance(steps, GlobalTol) and saves is None and (every_step or dense):
        save_times = _PROBES
    interpolates = bool(save_times or dense or events)
    plan = Plan(
        _stepper(get_method(method), steps, interpolates, "stops" in control),
        _CONTROLLERS[type(steps)],
        Verified() if isinstance(steps, GlobalTol) else SinglePass(),
        **model.programs,
        save_times=save_times,
        save_steps=every_step,
        dense=bool(dense),
        directions=tuple(e.direction for e in events),
    )
    plan = with_limits(plan, steps, values, all_axes, max_steps, resolution)
    if isinstance(steps, GlobalTol) and plan.save_fn:
        _check_one_tolerance(control, control_axes)
    backend = settle(backend, plan)
    spec = Spec(
        plan,
        model.structure,
        model.saved,
        resolution,
        max_steps is None,
        backend,
        jax.debug_nans.value,
    )
    return Request(spec, values, all_axes, size)


def _events(event: Any) -> list[Event]:
    given = [] if event is None else event if type(event) in (list, tuple) else [event]
    return [e if isinstance(e, Event) else Event(e) for e in given]


@lru_cache(maxsize=64)
def _general_linear(method: Tableau, name: str, *options: Any) -> GeneralLinear:
    """Shared between calls, for the sake of what it has derived."""
    return GeneralLinear(method, *options)


def _stepper(method: Tableau, steps: Any, interpolates: bool, has_stops: bool) -> GeneralLinear:
    signal = getattr(steps, "signal", None)
    if signal == "embedded" and method.embedded is None:
        raise ValueError(
            f"method {method.name!r} has no embedded weights to choose steps by. Use fixed "
            'steps, another method, or signal="increment".'
        )
    decoupled = method.decoupling == "full"
    return _general_linear(method, method.name, signal, interpolates, not has_stops, decoupled)


def _check_one_tolerance(control: dict[str, Any], axes: dict[str, Any]) -> None:
    for name in ("rtol", "atol"):
        first, *rest = control[name]
        if shape_of(first, axes[name][0]).shape or any(x is not first for x in rest):
            raise ValueError(
                f"{name} is given per component of y, but GlobalTol holds what save_fn "
                "returns. Give one number."
            )
