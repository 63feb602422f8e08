"""How many steps a solve may take, and how many it can record."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gee_jax._api.options import Adaptive, Grid
from gee_jax._api.times import on_host, resolution_of, step_count
from gee_jax._api.values import Values, time_count
from gee_jax._arrays import bytes_of
from gee_jax._methods.numbers import whole_number
from gee_jax._solver.plan import Plan

ADAPTIVE_MAX_STEPS = 100_000
FIXED_MAX_STEPS = 100_000_000
# Recording each step allocates max_steps slots, so the default shrinks to fit this much memory.
_RECORD_BYTES = 1 << 22
_FEWEST_SLOTS = 4096
# A stiff method takes few steps on a large grid, and there that many slots would not fit.
_STIFF_RECORD_BYTES, _FEWEST_STIFF_SLOTS = 1 << 30, 256
# By default, each impulse or crossing gets this many further adaptive steps.
_STEPS_PER_JUMP = 8


def with_limits(
    plan: Plan, steps: Any, values: Values, axes: Values, max_steps: Any, resolution: float
) -> Plan:
    """Set the plan's `step_count`, `max_steps` and `saving.slots`."""
    count = None
    if isinstance(steps, Grid):
        count = max(time_count(values.control["ts"], axes.control["ts"].value) - 1, 1)
    elif isinstance(getattr(steps, "n", None), int):
        count = steps.n
    limit = count or (ADAPTIVE_MAX_STEPS if isinstance(steps, Adaptive) else FIXED_MAX_STEPS)
    # Each jump may split a step, and the last may need a step after it.
    jumps = plan.model.max_crossings + _impulse_count(values, axes)
    jumps += bool(jumps or plan.model.has_pending_events)
    limit += jumps * (_STEPS_PER_JUMP if isinstance(steps, Adaptive) else 1)
    if max_steps is not None:
        limit = whole_number(max_steps, "max_steps", 1, 2 * 10**9)
    plan = dataclasses.replace(
        plan, step_count=None if plan.model.has_jumps else count, max_steps=limit
    )
    if not (plan.saving.steps or plan.saving.dense):
        return plan
    slots = count or _most_fixed_steps(values, resolution)
    slots = slots and slots + jumps
    if slots is None and max_steps is None:
        copies = 6 + plan.stepper.info.coefficient_count if plan.saving.dense else 2
        each, fewest = copies * bytes_of(plan.model.state), _FEWEST_SLOTS
        if plan.stepper.info.implicit:
            fewest = min(fewest, max(_STIFF_RECORD_BYTES // each, _FEWEST_STIFF_SLOTS))
        slots = min(ADAPTIVE_MAX_STEPS, max(_RECORD_BYTES // each, fewest))
        slots += _STEPS_PER_JUMP * jumps
    slots = min(slots or limit, limit)
    return dataclasses.replace(plan, saving=plan.saving._replace(slots=slots), max_steps=slots)


def _impulse_count(values: Values, axes: Values) -> int:
    pairs = zip(values.impulses or (), axes.impulses or ())
    return sum(time_count(times, axis.value) for times, axis in pairs if times and axis)


def _most_fixed_steps(values: Values, resolution: float) -> int | None:
    """The most fixed steps that any trajectory takes, if that is known before the solve."""
    known = on_host((values.span, values.control.get("dt"), values.control.get("n")))
    if known is None or "rtol" in values.control:
        return None
    span, dt, counts = known
    if np.isinf(span.t1.value).any():
        return None
    if counts is None:
        resolution = max(resolution, resolution_of(dt))
        dt = abs(dt).astype(jax.dtypes.canonicalize_dtype(float))
        with np.errstate(all="ignore"):
            counts = step_count(span.length, dt, 2 * span.slack(resolution))
    return int(np.max(counts, where=np.isfinite(counts), initial=1))
