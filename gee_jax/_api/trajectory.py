"""One trajectory, from a request's values to its `Solution`. Batches are this under `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.dense import DenseOutput
from gee_jax._api.inputs import inputs_of
from gee_jax._api.request import Spec
from gee_jax._api.solution import EventResult, Solution, Stats
from gee_jax._api.values import Values
from gee_jax._engine.lanes import with_derivative_of
from gee_jax._engine.plan import Array, Inputs, Outputs, Plan, Sample
from gee_jax._engine.primitive import integrate
from gee_jax._status import Code, Status, succeeded


def solve_trajectory(spec: Spec, values: Values) -> Solution:
    """Never raises for a failed solve."""
    plan = spec.plan
    with jax.numpy_dtype_promotion("standard"):
        inputs = inputs_of(spec, values)
        outputs = integrate(plan, inputs)
        end, _, report = outputs
        ended = (report.event >= 0) | ((end.time >= inputs.setting.span) & (report.last_steps > 0))
        if plan.save_steps:
            ts, sample, reached = _every_step(spec, values, inputs, outputs)
        elif values.save_at is not None:
            ts, sample, reached = _at_times(plan, values, inputs, outputs)
        else:
            ts = jnp.where(report.event >= 0, _true_time(inputs, end.time), inputs.setting.t1)[None]
            sample, reached = jax.tree.map(lambda a: a[None], end.sample), ended[None]
        # The steps were finite, but save_fn or an event's location need not be.
        broken = sum(
            jnp.sum(_where(reached, ~jnp.isfinite(a), False)) for a in jax.tree.leaves(sample)
        )
        code = jnp.where(succeeded(report.code) & (broken > 0), int(Code.NOT_FINITE), report.code)
        sample = jax.tree.map(lambda a: _where(reached, a, jnp.nan), sample)
        pieces = outputs.records.steps and outputs.records.steps.piece
        return Solution(
            ts,
            spec.saved.unflatten(sample.ys),
            spec.saved.unflatten(sample.errors),
            ok=succeeded(code),
            status=Status(code, jax.lax.stop_gradient(_true_time(inputs, end.time))),
            stats=Stats(
                report.steps, report.rejected, report.evals, report.passes, report.last_evals
            ),
            event=_event(spec, inputs, outputs),
            dense=DenseOutput(values.span, end.time, pieces, spec.state) if pieces else None,
        )


def _where(mask: Array, chosen: Array, otherwise: Any) -> Array:
    return jnp.where(mask.reshape(mask.shape + (1,) * (chosen.ndim - mask.ndim)), chosen, otherwise)


def _true_time(inputs: Inputs, elapsed: Array) -> Array:
    setting = inputs.setting
    t = setting.t0 + setting.direction * elapsed
    return with_derivative_of(jnp.where(elapsed >= setting.span, setting.t1, t), t)


def _start(plan: Plan, inputs: Inputs) -> Sample:
    setting = inputs.setting
    if not plan.save_fn:
        return Sample(setting.y0, setting.error0)
    plain, corrected = (
        plan.save_fn(setting.t0, y, setting.params)
        for y in (setting.y0, list(map(jnp.add, setting.y0, setting.error0)))
    )
    return Sample(plain, list(map(jnp.subtract, corrected, plain)))


def _at_times(plan: Plan, values: Values, inputs: Inputs, outputs: Outputs) -> Any:
    assert values.save_at is not None and inputs.tables.saves is not None
    saves, stepped = inputs.tables.saves, outputs.report.last_steps > 0
    sample = jax.tree.map(
        lambda saved, start: jnp.where(stepped, saved, start[None]),
        outputs.records.times,
        _start(plan, inputs),
    )
    return values.save_at.value.astype(plan.time_dtype), sample, saves <= outputs.end.time


def _every_step(spec: Spec, values: Values, inputs: Inputs, outputs: Outputs) -> Any:
    (end, (_, record), report), plan = outputs, spec.plan
    assert record is not None
    index = jnp.arange(plan.slots + 1)
    last = jnp.where(inputs.setting.span > 0, report.last_steps, 0)
    elapsed, sample = jax.tree.map(
        lambda start, steps: jnp.concatenate([start[None], steps]),
        (jnp.zeros_like(end.time), _start(plan, inputs)),
        (record.time, record.sample),
    )
    at_event = (index == last) & (report.event >= 0)
    if plan.event:
        elapsed, sample = jax.tree.map(
            lambda steps, final: _where(~at_event, steps, final[None]),
            (elapsed, sample),
            (end.time, end.sample),
        )
    reached = index <= last
    ts = _true_time(inputs, jnp.where(reached, elapsed, 0))
    if "ts" in values.control:
        grid = values.control["ts"].value[: plan.slots + 1].astype(ts.dtype)
        ts = with_derivative_of(jnp.where(at_event, ts, grid), ts)
    return jnp.where(reached, ts, jnp.nan), sample, reached


def _event(spec: Spec, inputs: Inputs, outputs: Outputs) -> EventResult | None:
    end, _, report = outputs
    if end.crossing is None:
        return None
    found = (
        _true_time(inputs, end.time),
        inputs.setting.direction * end.crossing.time_error,
        *map(spec.state.unflatten, end.crossing.state),
    )
    happened = report.event >= 0
    return EventResult(
        report.event, *jax.tree.map(lambda a: jnp.where(happened, a, jnp.nan), found)
    )
