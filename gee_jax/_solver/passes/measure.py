"""The two sizes that `GlobalTol` reads from the outputs, each in units of the user's tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, largest, select
from gee_jax._solver.core.model import Model, of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.events.location import AtEvent
from gee_jax._solver.output.results import Outputs


class Measures(NamedTuple):
    """The largest ε in any output, and the largest change in y + ε since the pass before."""

    error: Array
    discrepancy: Array


class _Norm(NamedTuple):
    """The maximum norm against atol + rtol·|y|, with one tolerance for each leaf.

    For a table of samples, only the slots that were `reached` count.
    """

    rtol: Arrays
    atol: Arrays
    dtype: jnp.dtype

    def of(self, errors: Arrays, ys: Arrays, reached: Array | None = None) -> Array:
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
        return self.of(sample.errors, sample.ys, reached)

    def discrepancy(self, old: Sample, new: Sample, reached: Array | None = None) -> Array:
        change = [(y1 - y0) + (e1 - e0) for y0, e0, y1, e1 in zip(*old, *new)]
        return self.of(change, new.ys, reached)


def measure(model: Model, problem: Problem[Tolerance], before: Outputs, after: Outputs) -> Measures:
    """Compare a pass with the tolerance, and with the pass before it."""
    tolerance, end, (times, steps, crossings) = problem.control, after.end, after.records
    of_state = of_saved = _Norm(tolerance.rtol, tolerance.atol, model.time_dtype)
    if model.save_fn:
        count = len(model.saved)
        of_saved = _Norm(tolerance.rtol[:1] * count, tolerance.atol[:1] * count, model.time_dtype)
    errors = [of_saved.error(end.sample)]
    discrepancy = of_saved.discrepancy(before.end.sample, end.sample)
    if steps and steps.sample:
        errors.append(of_saved.error(steps.sample, steps.time <= end.time))
    if steps and steps.piece:
        errors.append(of_state.error(steps.piece.after, steps.time <= end.time))
    if model.events:
        at_event, happened = (
            _at_terminal_event(model, of_state, before, after),
            after.report.event >= 0,
        )
        errors.append(jnp.where(happened, at_event.error, 0))
        discrepancy = jnp.where(happened, at_event.discrepancy, discrepancy)
        discrepancy = jnp.where(after.report.event == before.report.event, discrepancy, jnp.inf)
    if crossings and (old := before.records.crossings):
        used = jnp.arange(model.max_crossings, dtype=np.int32) < after.report.crossings
        both = (old.time, old.at_event, crossings.time, crossings.at_event)
        each, same = _at_event(of_state, *both, used), old.which == crossings.which
        if model.has_ties:
            # Crossings that lie within the tolerance of each other may come in either order, and
            # the state before one then depends on that order.
            crowded = used & _has_near_neighbour(of_state, crossings.time)
            each = _at_event(of_state, *both, used, used & ~crowded)
            same |= crowded & (jnp.where(used, old.which - crossings.which, 0).sum() == 0)
        same = (before.report.crossings == after.report.crossings) & (~used | same).all()
        errors.append(each.error)
        discrepancy = jnp.where(same, jnp.maximum(discrepancy, each.discrepancy), jnp.inf)
    if times and before.records.times and problem.save_times is not None:
        errors.append(of_saved.error(times, problem.save_times <= end.time))
        in_both = problem.save_times <= jnp.minimum(end.time, before.end.time)
        at_times = of_saved.discrepancy(before.records.times, times, in_both)
        discrepancy = jnp.maximum(discrepancy, at_times)
    return Measures(largest(errors, model.time_dtype), discrepancy)


def _has_near_neighbour(norm: _Norm, times: Array) -> Array:
    """Whether each of some sorted times is within two tolerances of the one before or after it."""
    allowed = largest(norm.atol, norm.dtype) + largest(norm.rtol, norm.dtype) * times[1:]
    near = times[1:] - times[:-1] <= 2 * allowed
    return jnp.pad(near, (0, 1)) | jnp.pad(near, (1, 0))


def _at_terminal_event(model: Model, norm: _Norm, before: Outputs, after: Outputs) -> Measures:
    """The measures of the event that ended a pass. The time of a steady state does not count."""
    old, new = before.end.at_event, after.end.at_event
    assert model.events and old and new
    timed = _at_event(norm, before.end.time, old, after.end.time, new)
    if not model.events.steady.any():
        return timed
    untimed = Measures(norm.error(new.state), norm.discrepancy(old.state, new.state))
    return select(of_function(model.events.steady, after.report.event), untimed, timed)


def _at_event(
    norm: _Norm,
    old_time: Array,
    old: AtEvent,
    new_time: Array,
    new: AtEvent,
    used: Array | None = None,
    comparable: Array | None = None,
) -> Measures:
    """An event's state is held to the tolerance like any other, and its time like a component.

    For a table, only the `used` slots count. States are compared only where they are `comparable`.
    """
    comparable = used if comparable is None else comparable
    of_time = _Norm([largest(norm.rtol, norm.dtype)], [largest(norm.atol, norm.dtype)], norm.dtype)
    earlier, later = Sample([old_time], [old.time_error]), Sample([new_time], [new.time_error])
    return Measures(
        jnp.maximum(norm.error(new.state, used), of_time.error(later, used)),
        jnp.maximum(
            norm.discrepancy(old.state, new.state, comparable),
            of_time.discrepancy(earlier, later, used),
        ),
    )
