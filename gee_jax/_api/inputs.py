"""The engine's inputs for one trajectory, with a status code for any that is invalid."""

from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.request import Spec
from gee_jax._api.times import Span, resolution_of, step_count
from gee_jax._api.values import Values
from gee_jax._engine.attempt import first_code
from gee_jax._engine.lanes import with_derivative_of
from gee_jax._engine.plan import Array, Inputs, Plan, Setting, Spacing, Tables, Tolerance
from gee_jax._status import Code


def inputs_of(spec: Spec, values: Values) -> Inputs:
    """Runs under `jit` and `vmap`."""
    plan, span, dtype = spec.plan, values.span, spec.plan.time_dtype
    length = span.length.astype(dtype)
    control: Spacing | Tolerance
    if plan.adaptive:
        control, tables, valid = _tolerance(plan, span, values.control)
        too_many = jnp.array(False)
    else:
        control, tables, valid, too_many = _spacing(spec, span, values.control)
    misplaced = jnp.array(False)
    if values.save_at is not None:
        misplaced = span.misplaced(values.save_at, spec.resolution).any()
        saves = span.elapsed(values.save_at).astype(dtype)
        tables = tables._replace(saves=with_derivative_of(jnp.clip(saves, 0, length), saves))
    elif plan.save_times:
        probes = jnp.linspace(0, 1, plan.save_times + 2, dtype=dtype)[1:-1]
        tables = tables._replace(saves=jax.lax.stop_gradient(length) * probes)
    fault = first_code(
        (~jnp.isfinite(length), Code.BAD_SPAN),
        (~valid, Code.BAD_STEPS),
        (misplaced, Code.BAD_SAVE_AT),
        (too_many & spec.eager_limit, Code.MAX_STEPS),
        otherwise=jnp.int32(0),
    )

    def as_state(leaves: Any) -> list[Array]:
        return [
            jnp.broadcast_to(jnp.asarray(x, s.dtype), s.shape) for x, s in zip(leaves, plan.state)
        ]

    setting = Setting(
        fault,
        t0=span.t0.value.astype(dtype),
        t1=span.t1.value.astype(dtype),
        span=length,
        direction=span.direction.astype(dtype),
        y0=as_state(values.y0),
        error0=as_state(values.error0 or [0] * len(plan.state)),
        params=values.params,
        control=control,
    )
    return Inputs(setting, tables)


def _spacing(spec: Spec, span: Span, given: dict[str, Any]) -> tuple[Spacing, Tables, Any, Any]:
    plan, dtype, length = spec.plan, spec.plan.time_dtype, span.length
    if "ts" in given:
        ts, eps = given["ts"], spec.resolution
        valid = ~(span.misplaced(ts, eps).any() | span.misses_ends(ts, eps))
        marks = jax.lax.stop_gradient(jnp.clip(span.elapsed(ts), 0, length)).astype(dtype)
        return Spacing(jnp.int32(plan.count)), Tables(marks=marks), valid, jnp.array(False)
    if "n" in given:
        count, valid = given["n"], given["n"] >= 1
        dt = last = length / count.astype(length.dtype)
    else:
        dt = abs(given["dt"]).astype(length.dtype)
        valid = (dt > 0) & (dt < jnp.inf) & ((given["dt"] > 0) | (span.direction * length <= 0))
        slack = 2 * span.slack(max(spec.resolution, resolution_of(given["dt"])))
        count = jax.lax.stop_gradient(step_count(length, dt, slack))
        last = length - (count - 1) * dt
    too_many = (count > plan.max_steps) & (plan.max_steps > plan.slots or count > 10**8)
    count = jnp.where(length > 0, jnp.minimum(count, 2_100_000_000), 1).astype(jnp.int32)
    return Spacing(count, dt.astype(dtype), last.astype(dtype)), Tables(), valid, too_many


def _tolerance(plan: Plan, span: Span, given: dict[str, Any]) -> tuple[Tolerance, Tables, Any]:
    dtype = plan.time_dtype
    numbers = jax.lax.stop_gradient({name: x for name, x in given.items() if name != "stops"})

    def per_leaf(name: str) -> list[Array]:
        arrays = [
            jnp.asarray(x, jnp.finfo(s.dtype).dtype) for x, s in zip(numbers[name], plan.state)
        ]
        return [jnp.broadcast_to(x, s.shape) if x.ndim else x for x, s in zip(arrays, plan.state)]

    rtols, atols = per_leaf("rtol"), per_leaf("atol")
    dt0, dt_min, dt_max = (
        numbers[name].astype(dtype) if name in numbers else None
        for name in ("dt0", "dt_min", "dt_max")
    )
    assert dt_min is not None and dt_max is not None
    valid = (dt_min >= 0) & (dt_min <= dt_max) & (dt_max > 0) & (True if dt0 is None else dt0 > 0)
    for rtol, atol in zip(rtols, atols):
        valid &= ((rtol >= 0) & (atol >= 0) & (rtol + atol > 0) & (rtol + atol < jnp.inf)).all()
    tables = Tables()
    if "stops" in given:
        marks = span.elapsed(given["stops"]).astype(dtype)
        order = jnp.argsort(marks)
        far = span.direction.astype(dtype) * jnp.full(1, jnp.inf, dtype)
        walls = jnp.concatenate([-far, given["stops"].value.astype(dtype)[order], far])
        tables = Tables(marks=marks[order], walls=jax.lax.stop_gradient(walls))
        valid &= ~jnp.isnan(marks).any()
    return Tolerance(rtols, atols, dt0, dt_min, dt_max, jnp.ones((), dtype)), tables, valid
