"""The two things that `GlobalTol` reads from a pass, each in units of the user's tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, largest, select
from gee_jax._solver.controllers.tolerance import Tolerance
from gee_jax._solver.plan import Plan
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Crossing, Outputs, Sample


class Measures(NamedTuple):
    """The largest ε in any output, and the largest change in y + ε since the pass before."""

    error: Array
    discrepancy: Array


def _change(old: Sample, new: Sample) -> Arrays:
    return [(y1 - y0) + (e1 - e0) for y0, e0, y1, e1 in zip(*old, *new)]


class _Ruler(NamedTuple):
    """Measures errors against atol + rtol·|y|, with a tolerance for each leaf."""

    rtol: Arrays
    atol: Arrays
    dtype: jnp.dtype

    def worst(self, errors: Arrays, ys: Arrays, reached: Array | None = None) -> Array:
        """Of a table of samples, only the slots that were `reached` count."""
        ratios = [jnp.zeros((), self.dtype)]
        for error, y, rtol, atol in zip(errors, ys, self.rtol, self.atol):
            rtol, atol = (jnp.broadcast_to(x.astype(self.dtype), y.shape) for x in (rtol, atol))
            ratio = abs(error).astype(self.dtype) / (atol + rtol * abs(y).astype(self.dtype))
            counts = error != 0
            if reached is not None:
                counts &= lax.broadcast_in_dim(reached, y.shape, (0,))
            ratios.append(lax.abs(jnp.where(counts, ratio, 0)))
        return largest(ratios, self.dtype)

    def error(self, sample: Sample, reached: Array | None = None) -> Array:
        return self.worst(sample.errors, sample.ys, reached)

    def discrepancy(self, old: Sample, new: Sample, reached: Array | None = None) -> Array:
        return self.worst(_change(old, new), new.ys, reached)


def measure(plan: Plan, problem: Problem[Tolerance], before: Outputs, after: Outputs) -> Measures:
    """Compare a pass with the tolerance, and with the pass before it."""
    tolerance, end, (times, steps, crossed) = problem.control, after.end, after.records
    state = saved = _Ruler(tolerance.rtol, tolerance.atol, plan.time_dtype)
    if plan.save_fn:
        count = len(plan.saved)
        saved = _Ruler(tolerance.rtol[:1] * count, tolerance.atol[:1] * count, plan.time_dtype)
    errors = [saved.error(end.sample)]
    discrepancy = saved.discrepancy(before.end.sample, end.sample)
    if steps and steps.sample:
        errors.append(saved.error(steps.sample, steps.time <= end.time))
    if steps and steps.piece:
        errors.append(state.error(steps.piece.after, steps.time <= end.time))
    if end.crossing and before.end.crossing:
        at_event = _measure_event(
            state, (before.end.time, before.end.crossing), (end.time, end.crossing)
        )
        happened = after.report.event >= 0
        if plan.for_each_gap("steady").any():
            # At rest, when y gets there is no matter.
            at_rest = (
                state.error(end.crossing.state),
                state.discrepancy(before.end.crossing.state, end.crossing.state),
            )
            at_event = select(
                plan.for_gap("steady", after.report.event), Measures(*at_rest), at_event
            )
        errors.append(jnp.where(happened, at_event.error, 0))
        discrepancy = jnp.where(happened, at_event.discrepancy, discrepancy)
        discrepancy = jnp.where(after.report.event == before.report.event, discrepancy, jnp.inf)
    if crossed and (old := before.records.crossings):
        used = jnp.arange(plan.crossings, dtype=np.int32) < after.report.crossings
        each = _measure_event(
            state, (old.time, old.crossing), (crossed.time, crossed.crossing), used
        )
        same = (before.report.crossings == after.report.crossings) & (
            ~used | (old.event == crossed.event)
        ).all()
        errors.append(each.error)
        discrepancy = jnp.where(same, jnp.maximum(discrepancy, each.discrepancy), jnp.inf)
    if times and before.records.times and problem.saves is not None:
        errors.append(saved.error(times, problem.saves <= end.time))
        in_both = problem.saves <= jnp.minimum(end.time, before.end.time)
        between = saved.discrepancy(before.records.times, times, in_both)
        discrepancy = jnp.maximum(discrepancy, between)
    return Measures(largest(errors, plan.time_dtype), discrepancy)


def _measure_event(
    ruler: _Ruler,
    before: tuple[Array, Crossing],
    after: tuple[Array, Crossing],
    used: Array | None = None,
) -> Measures:
    """An event's state is held like any other, and its time like a component."""
    (then, old), (time, new) = before, after
    clock = _Ruler(
        [largest(ruler.rtol, ruler.dtype)], [largest(ruler.atol, ruler.dtype)], ruler.dtype
    )
    earlier, later = Sample([then], [old.time_error]), Sample([time], [new.time_error])
    return Measures(
        jnp.maximum(ruler.error(new.state, used), clock.error(later, used)),
        jnp.maximum(
            ruler.discrepancy(old.state, new.state, used), clock.discrepancy(earlier, later, used)
        ),
    )
