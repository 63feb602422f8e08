"""`GlobalTol`: solve, read ε, tighten and solve again.

ε is y's error up to the error of y + ε. That remainder is bounded by comparing y + ε between two
passes on different steps, which needs no trust in the estimate. So a first pass is never accepted.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import first_code
from gee_jax._engine.control import TIGHTEST_RTOL
from gee_jax._engine.plan import Array, Inputs, Outputs, Plan, Records, Sample, Tolerance
from gee_jax._status import Code, succeeded

MAX_PASSES = 12
# The first pass is this much looser than the goal, so that it is cheap.
_PILOT_SCALE = 30.0
_LOOSEST_RTOL = 1e-3
# Each further pass aims at this share of the tolerance.
_AIM = 0.4
_LEAST_TIGHTENING, _MOST_TIGHTENING, _AFTER_FAILURE = 0.4, 1e-5, 3e-3
# Each pass must shorten the longest step, or a blind signal would repeat the same steps.
_REFINEMENT = 0.8
_MARGIN = 1.1
# A step across a kink errs by a few times its tolerance, and ε misses that. This many are set
# aside if the controller saw a sign of one, and if not.
_SEEN_KINK, _UNSEEN_KINK = 5.0, 2.0


class _Progress(NamedTuple):
    """`error` is the last pass's largest ε, in units of the tolerance; NaN if the pass failed."""

    outputs: Outputs
    wanted: Array
    scale: Array
    dt_max: Array
    error: Array
    lost: Array


def _rows(mask: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, chosen, otherwise)


def hold_global_tolerance(
    plan: Plan,
    run_pass: Callable[[Inputs, Array, Records], Outputs],
    inputs: Inputs,
    blank: Outputs,
) -> Outputs:
    """Repeat `run_pass` on each trajectory until it is verified or hopeless."""
    tolerance = inputs.setting.control

    def another_pass(progress: _Progress) -> _Progress:
        before, wanted = progress.outputs, progress.wanted
        control = tolerance._replace(scale=progress.scale, dt_max=progress.dt_max)
        tightened = inputs._replace(setting=inputs.setting._replace(control=control))
        after = run_pass(tightened, wanted, _rows(wanted, blank.records, before.records))
        totals = {
            name: getattr(before.report, name) + getattr(after.report, name)
            for name in ("steps", "rejected", "evals", "passes", "rough")
        }
        after = after._replace(report=after.report._replace(**totals))
        judged = _judge(plan, *lax.stop_gradient((inputs, progress, after)))
        judged = judged._replace(outputs=after._replace(report=judged.outputs.report))
        return _rows(wanted, judged, progress)

    zero = jnp.zeros_like(blank.end.time)
    rtol = lanes.largest(lanes.to_lanes(tolerance.rtol), zero.dtype)
    atol = lanes.largest(lanes.to_lanes(tolerance.atol), zero.dtype)
    size = lax.stop_gradient(lanes.size_of(lanes.to_lanes(inputs.setting.y0), zero.dtype))
    relative = rtol + atol / jnp.maximum(size, 1)
    scale = zero + jnp.minimum(_PILOT_SCALE, jnp.maximum(_LOOSEST_RTOL / relative, 0.1))
    start = _Progress(blank, zero == 0, scale, zero + tolerance.dt_max, blank.end.time, zero)
    return lax.while_loop(lambda progress: progress.wanted.any(), another_pass, start).outputs


def _judge(plan: Plan, inputs: Inputs, progress: _Progress, after: Outputs) -> _Progress:
    """Accept a pass, give up with a cause, or choose the next pass's settings."""
    before, report, scale = progress.outputs, after.report, progress.scale
    error, discrepancy = _measure(plan, inputs, before, after)
    code, finished = report.code, succeeded(report.code)
    error = jnp.where(finished, error, jnp.nan)
    unit = _rounding_unit(plan, inputs.setting.control, report.peak)

    # Only an estimate that this pass has confirmed shows that errors shrink at the method's rate.
    shrinkage = jnp.fmax(error / progress.error, scale / before.report.scale)
    confirmed = (discrepancy <= 0.25 * progress.error) & (scale > 10 * unit)
    remainder = discrepancy * jnp.where(confirmed, jnp.minimum(2 * shrinkage**0.75, 1), 2)
    # Rounding inside f is unseen, and is amplified as the local errors were.
    amplification = progress.error / before.report.scale
    noise = unit * (0.5 + amplification / jnp.sqrt(report.last_steps.astype(unit.dtype)))
    hidden = jnp.where(report.rough > 0, _SEEN_KINK * scale, _UNSEEN_KINK * scale)
    verified = _MARGIN * error + remainder + noise + hidden <= 1

    aim = _AIM * jnp.maximum(1 - jnp.nan_to_num(noise), 0.2)
    tightening = jnp.clip(aim / (error + 0.7 * hidden), _MOST_TIGHTENING, _LEAST_TIGHTENING)
    tightening = jnp.where(finished, jnp.nan_to_num(tightening, nan=0.1), _AFTER_FAILURE)
    floor = TIGHTEST_RTOL * unit
    at_floor = (scale * _LEAST_TIGHTENING < floor) & (report.passes > 1)
    drowned = finished & (noise > 1) & (scale < unit)
    spent = at_floor | drowned | (report.passes >= MAX_PASSES)

    large = code == int(Code.LARGE_ERROR)
    lost = progress.lost + large.astype(scale.dtype)
    # A loose pass may stray to where f fails. A true failure recurs at the same time.
    strayed = (code == int(Code.NOT_FINITE)) | (code == int(Code.STEP_UNDERFLOW))
    recurs = abs(after.end.time - before.end.time) <= 1e-3 * after.end.time
    strayed &= ~(recurs & (report.passes > 2))
    carried = lanes.size_of(lanes.to_lanes(inputs.setting.error0), scale.dtype) > 0
    carried &= (_MARGIN * error > 1) & (abs(error - progress.error) + discrepancy < 0.01 * error)
    unstable = error / scale > plan.resolution**-0.5
    failed = finished & ~verified
    code = first_code(
        ((code == int(Code.MAX_STEPS)) & (lost >= 2), Code.CHAOS),
        (failed & carried, Code.CARRIED_ERROR),
        (large | (failed & unstable), Code.CHAOS),
        (failed & (at_floor | drowned), Code.ROUNDING_FLOOR),
        (failed, Code.NOT_CONVERGED),
        otherwise=code,
    )
    refined = jnp.where(finished & (report.longest > 0), _REFINEMENT * report.longest, jnp.inf)
    return _Progress(
        outputs=after._replace(report=report._replace(code=code)),
        wanted=((failed & ~carried) | large | strayed) & ~spent,
        scale=jnp.maximum(scale * tightening, jnp.minimum(floor, scale * _LEAST_TIGHTENING)),
        dt_max=jnp.minimum(progress.dt_max, jnp.maximum(refined, inputs.setting.control.dt_min)),
        error=error,
        lost=lost,
    )


def _rounding_unit(plan: Plan, tolerance: Tolerance, peak: Array) -> Array:
    """The spacing of numbers at the solution's peak, in units of the tolerance there."""
    rtol, atol = (lanes.largest(lanes.to_lanes(x), peak.dtype) for x in tolerance[:2])
    return jnp.where(peak > 0, plan.resolution * peak / (atol + rtol * peak), 0)


def _measure(plan: Plan, inputs: Inputs, before: Outputs, after: Outputs) -> tuple[Array, Array]:
    """The largest ε, and the largest change in y + ε between passes, in units of the tolerance."""
    tolerance, dtype = inputs.setting.control, plan.time_dtype
    zero = jnp.zeros_like(after.end.time)

    def worst(values: list[Array], sample: Sample, times: Array | None, whole: bool) -> Array:
        """Entries that were not reached, or lie past an event, do not count."""
        ratios = [zero]
        for i, (value, y) in enumerate(zip(values, sample.ys)):
            rtol, atol = (x[i if whole or not plan.save_fn else 0] for x in tolerance[:2])
            slots = () if times is None else (1,)
            rtol, atol = (x.reshape(len(x), *slots, *x.shape[1:]) for x in (rtol, atol))
            rtol, atol = (x.reshape(x.shape + (1,) * (y.ndim - x.ndim)) for x in (rtol, atol))
            ratio = abs(value).astype(dtype) / (
                atol.astype(dtype) + rtol.astype(dtype) * abs(y).astype(dtype)
            )
            counts = value != 0
            if times is not None:
                reached = times <= jnp.minimum(after.end.time, horizon)[:, None]
                counts &= reached.reshape(reached.shape + (1,) * (y.ndim - 2))
            ratios.append(jnp.where(counts, ratio, 0).reshape(len(zero), -1).max(axis=1, initial=0))
        return reduce(jnp.maximum, ratios)

    def change(old: Sample, new: Sample) -> list[Array]:
        return [(y1 - y0) + (e1 - e0) for y0, e0, y1, e1 in zip(*old, *new)]

    horizon = after.end.time
    errors = [worst(after.end.sample.errors, after.end.sample, None, False)]
    times, steps = after.records
    if times:
        errors.append(worst(times.errors, times, inputs.tables.saves, False))
    if steps and steps.sample:
        errors.append(worst(steps.sample.errors, steps.sample, steps.time, False))
    if steps and steps.piece:
        errors.append(worst(steps.piece.after.errors, steps.piece.after, steps.time, True))

    discrepancy = worst(change(before.end.sample, after.end.sample), after.end.sample, None, False)
    if after.end.crossing and before.end.crossing:
        old, new, happened = before.end.crossing, after.end.crossing, after.report.event >= 0
        rtol, atol = (lanes.largest(lanes.to_lanes(x), dtype) for x in tolerance[:2])
        allowed = atol + rtol * after.end.time
        late = (after.end.time - before.end.time) + (new.time_error - old.time_error)
        moved = worst(change(old.state, new.state), new.state, None, True)
        off = worst(new.state.errors, new.state, None, True)
        errors.append(jnp.where(happened, jnp.maximum(off, abs(new.time_error) / allowed), 0))
        discrepancy = jnp.where(happened, jnp.maximum(moved, abs(late) / allowed), discrepancy)
        discrepancy = jnp.where(after.report.event == before.report.event, discrepancy, jnp.inf)
    if times and before.records.times:
        horizon = before.end.time
        between = worst(change(before.records.times, times), times, inputs.tables.saves, False)
        discrepancy = jnp.maximum(discrepancy, between)
    return reduce(jnp.maximum, errors), discrepancy
