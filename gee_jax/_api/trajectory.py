"""One trajectory, from a request's values to its `Solution`. Batches are this under `vmap`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.dense import DenseOutput
from gee_jax._api.inputs import problem_of
from gee_jax._api.request import Spec
from gee_jax._api.settling import with_equilibrium_derivative, with_settled_y0
from gee_jax._api.solution import Crossings, EventResult, Solution, Stats
from gee_jax._api.values import Values
from gee_jax._arrays import Array, with_derivative_of
from gee_jax._backends.compiled import jit_for
from gee_jax._backends.primitive import integrate
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import RUNNING, Sample
from gee_jax._solver.output.results import Outputs
from gee_jax._solver.plan import Plan
from gee_jax._status import Code, Status, succeeded


def solve_trajectory(spec: Spec, values: Values, *, staged: bool = False) -> Solution:
    """Solve one trajectory, and never raise for a failure.

    If `staged`, the code before and after the solver is jitted in two separate parts.
    """
    with_spec: Any = jit_for if staged else partial
    before, after = with_spec(_problem, spec), with_spec(_solution, spec)
    with jax.numpy_dtype_promotion("standard"):
        problem = before(values)
        return after(values, problem, integrate(spec.plan, problem, spec.backend))


def _problem(spec: Spec, values: Values) -> Problem[Any]:
    problem = problem_of(spec, values)
    return with_settled_y0(spec.plan.model, problem) if spec.settles else problem


def _solution(spec: Spec, values: Values, problem: Problem[Any], outputs: Outputs) -> Solution:
    plan = spec.plan
    outputs = with_equilibrium_derivative(plan.model, problem, outputs)
    end, _, report = outputs
    ended = (report.event >= 0) | ((end.time >= problem.span) & (report.last_steps > 0))
    if plan.saving.steps:
        ts, sample, reached = _every_step(spec, values, problem, outputs)
    elif values.save_at is not None and problem.save_times is not None:
        ts, sample = values.save_at.value.astype(plan.model.time_dtype), outputs.records.times
        reached = problem.save_times <= end.time
    else:
        ts = jnp.where(report.event >= 0, _true_time(problem, end.time), problem.t1)[None]
        sample, reached = jax.tree.map(lambda a: a[None], end.sample), ended[None]
    code = jnp.where(report.code == RUNNING, int(Code.INTERRUPTED), report.code)
    if spec.is_auto and not (plan.hands_over or plan.stepper.info.implicit):
        code = jnp.where(code == int(Code.STIFF), int(Code.NO_STIFF_METHOD), code)
    if plan.model.save_fn or plan.model.events or plan.model.state_jumps_with_f:
        # The steps were finite, but what is computed from them need not be.
        broken = (_where(reached, ~jnp.isfinite(a), False).sum() for a in jax.tree.leaves(sample))
        on_equations = plan.model.state_jumps_with_f and not plan.model.save_fn
        cause = Code.INCONSISTENT if on_equations else Code.NOT_FINITE
        code = jnp.where(succeeded(code) & (sum(broken) > 0), int(cause), code)
    # Saved times are NaN until a step passes them, which it may do beyond an event.
    if values.save_at is None or plan.model.events:
        sample = jax.tree.map(lambda a: _where(reached, a, jnp.nan), sample)
    steps, event = outputs.records.steps, _event(spec, problem, outputs)
    if plan.model.max_crossings:
        full = (code == int(Code.EVENT)) & (report.crossings >= plan.model.max_crossings)
        code = jnp.where(full, int(Code.MAX_CROSSINGS), code)
    solution = Solution(
        ts,
        spec.saved.unflatten(sample.ys),
        spec.saved.unflatten(sample.errors),
        ok=succeeded(code),
        status=Status(code, jax.lax.stop_gradient(_true_time(problem, end.time))),
        stats=Stats(
            *(report.steps, report.rejected, report.evals, report.passes, report.last_evals),
            jacobians=(report.steps + report.rejected) * plan.stepper.info.costs.jacobians,
            # Under "auto", what stayed explicit had no more to gain.
            held_back=report.held_back * (not spec.is_auto),
            unlocated=report.unlocated,
            coincidences=report.coincidences,
        ),
        event=event,
        dense=DenseOutput(
            values.span, end.time, steps.time, steps.piece, spec.state, plan.stepper.interpolate
        )
        if steps and steps.piece
        else None,
        crossings=_crossings(spec, problem, outputs, event) if event else None,
    )
    return _padded_with_infinity(solution) if spec.avoids_nan else solution


def _padded_with_infinity(solution: Solution) -> Solution:
    """The solution with NaN only where f made one, so that `jax_debug_nans` catches only those."""
    genuine = solution.status.code == int(Code.NOT_FINITE)

    def padded(a: Array) -> Array:
        return jnp.where(jnp.isnan(a) & ~genuine, jnp.inf, a) if a.dtype.kind in "fc" else a

    return jax.tree.map(padded, solution)


def _where(mask: Array, chosen: Array, otherwise: Any) -> Array:
    return jnp.where(mask.reshape(mask.shape + (1,) * (chosen.ndim - mask.ndim)), chosen, otherwise)


def _true_time(problem: Problem[Any], elapsed: Array) -> Array:
    t = problem.t0 + problem.direction * elapsed
    return with_derivative_of(jnp.where(elapsed >= problem.span, problem.t1, t), t)


def _saved_at_t0(plan: Plan, problem: Problem[Any]) -> Sample:
    if not plan.model.save_fn:
        return Sample(problem.y0, problem.error0)
    plain, corrected = (
        plan.model.save_fn(problem.t0, y, problem.params)
        for y in (problem.y0, list(map(jnp.add, problem.y0, problem.error0)))
    )
    return Sample(plain, list(map(jnp.subtract, corrected, plain)))


def _every_step(spec: Spec, values: Values, problem: Problem[Any], outputs: Outputs) -> Any:
    """The times and samples for `save_at="steps"`, and which of their slots were reached."""
    (end, (_, record, _), report), plan = outputs, spec.plan
    assert record is not None
    index = jnp.arange(plan.saving.slots + 1)
    last = jnp.where((problem.span > 0) | bool(plan.model.impulse), report.last_steps, 0)
    elapsed, sample = jax.tree.map(
        lambda start, steps: jnp.concatenate([start[None], steps]),
        (jnp.zeros_like(end.time), _saved_at_t0(plan, problem)),
        (record.time, record.sample),
    )
    at_event = (index == last) & (report.event >= 0)
    # Only the end has met the algebraic equations of a switch at t1.
    is_end = at_event | ((index == last) & plan.model.state_jumps_with_f & succeeded(report.code))
    if plan.model.events or plan.model.state_jumps_with_f:
        elapsed, sample = jax.tree.map(
            lambda steps, final: _where(~is_end, steps, final[None]),
            (elapsed, sample),
            (end.time, end.sample),
        )
    reached = index <= last
    ts = _true_time(problem, jnp.where(reached, elapsed, 0))
    if "ts" in values.control and not plan.model.has_jumps:
        grid = values.control["ts"].value[: plan.saving.slots + 1].astype(ts.dtype)
        ts = with_derivative_of(jnp.where(at_event, ts, grid), ts)
    return jnp.where(reached, ts, jnp.nan), sample, reached


def _event(spec: Spec, problem: Problem[Any], outputs: Outputs) -> EventResult | None:
    end, _, report = outputs
    if end.at_event is None:
        return None
    found = (
        _true_time(problem, end.time),
        problem.direction * end.at_event.time_error,
        *map(spec.state.unflatten, end.at_event.state),
    )
    happened = report.event >= 0
    return EventResult(
        report.event, *jax.tree.map(lambda a: jnp.where(happened, a, jnp.nan), found)
    )


def _crossings(spec: Spec, problem: Problem[Any], outputs: Outputs, last: EventResult) -> Crossings:
    """The crossings after which the solve went on, followed by the one that ended it."""
    record, count = outputs.records.crossings, outputs.report.crossings
    own = [last.index, last.t, last.t_error, last.y, last.y_error]
    if record is None:
        return Crossings(last.occurred.astype(jnp.int32), *jax.tree.map(lambda a: a[None], own))
    slots = jnp.arange(spec.plan.model.max_crossings)
    found = [
        jnp.where(slots < count, record.which, -1).astype(jnp.int32),
        problem.true_time(record.time),
        problem.direction * record.at_event.time_error,
        *map(spec.state.unflatten, record.at_event.state),
    ]
    if spec.plan.model.events and spec.plan.model.events.can_end_solve:
        found = jax.tree.map(lambda a, b: _where(slots != count, a, b[None]), found, own)
    return Crossings(jnp.minimum(count + last.occurred, spec.plan.model.max_crossings), *found)
