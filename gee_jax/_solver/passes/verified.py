"""`GlobalTol`: solve, read ε, tighten and solve again, until a pass is accepted or none can be."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, first_code, largest, norm
from gee_jax._solver.controllers import adaptive
from gee_jax._solver.controllers.tolerance import TIGHTEST_RTOL, Tolerance
from gee_jax._solver.output import blank
from gee_jax._solver.passes.acceptance import ERROR_MARGIN, Budget, Evidence, budget
from gee_jax._solver.passes.measure import measure
from gee_jax._solver.passes.protocol import Review
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Outputs, Report, output_shapes
from gee_jax._solver.run import Run
from gee_jax._solver.system import System
from gee_jax._status import Code, succeeded

# Most solves take two or three. Twelve tighten by at least 0.4¹¹, and by far more if ε asks for it.
MAX_PASSES = 12
# The first pass is only compared with, so it is this much looser than the goal, and cheap. It is
# not looser than this rtol, beyond which ε means little, unless that takes this much tightening.
_PILOT_SCALE, _LOOSEST_RTOL, _TIGHTEST_PILOT = 30.0, 1e-3, 0.1
# Each further pass aims at this share of the room that rounding leaves, or of at least this room.
# Missing costs a whole pass, while aiming at half the error costs an eighth more steps.
_AIM, _LEAST_ROOM = 0.4, 0.2
# The margin for kinks follows the scale exactly, where ε scatters, so it needs less of a reserve.
_KINK_WEIGHT = 0.7
# Passes must differ enough to check each other, and ε predicts no further than five digits.
_LEAST_TIGHTENING, _MOST_TIGHTENING = 0.4, 1e-5
# The tightening where ε gives no guide: it is not a number, or the pass failed.
_BLIND_TIGHTENING, _AFTER_FAILURE = 0.1, 3e-3
# Each pass must shorten the longest step, or a blind signal would repeat the same steps.
_REFINEMENT = 0.8
# Two passes failed at the same place if their times agree to this share.
_SAME_TIME = 1e-3
# An error that tightening changes by less than this share does not come from the steps.
_UNMOVED = 0.01


class Ledger(NamedTuple):
    """What the earlier passes left.

    Attributes:
        outputs, error: The last pass's outputs, and its largest ε; NaN if it failed.
        scale, dt_max: The settings of the next pass.
        lost: How many passes ended with ε as large as y.
        rough: Whether any met what may be a jump or a kink in f.
    """

    outputs: Outputs
    error: Array
    scale: Array
    dt_max: Array
    lost: Array
    rough: Array


@dataclasses.dataclass(frozen=True)
class Verified:
    """Passes of the adaptive controller, each checked against the one before."""

    def first(self, system: System, problem: Problem[Tolerance]) -> Review[Ledger]:
        tolerance, outputs = problem.control, blank(output_shapes(system.plan))
        rtol, atol = largest(tolerance.rtol, system.dtype), largest(tolerance.atol, system.dtype)
        size = lax.stop_gradient(norm(problem.y0, system.dtype))
        relative = rtol + atol / jnp.maximum(size, 1)
        scale = jnp.clip(_LOOSEST_RTOL / relative, _TIGHTEST_PILOT, _PILOT_SCALE)
        none = jnp.array(False)
        ledger = Ledger(outputs, outputs.end.time, scale, tolerance.dt_max, jnp.int32(0), none)
        return Review(outputs, ~none, ledger)

    def adjust(self, problem: Problem[Tolerance], history: Ledger) -> Problem[Tolerance]:
        control = problem.control._replace(scale=history.scale, dt_max=history.dt_max)
        return problem._replace(control=control)

    def review(
        self,
        system: System,
        problem: Problem[Tolerance],
        history: Ledger,
        run: Run[adaptive.History],
        outputs: Outputs,
    ) -> Review[Ledger]:
        outputs = outputs._replace(report=_with_totals(history.outputs.report, outputs.report))
        problem, ledger, run, after = lax.stop_gradient((problem, history, run, outputs))
        evidence = _evidence(system, problem, ledger, run, after)
        parts, finished = budget(evidence), succeeded(after.report.code)
        lost = ledger.lost + (after.report.code == int(Code.LARGE_ERROR)).astype(jnp.int32)
        code, again = _outcome(system, problem, ledger._replace(lost=lost), after, evidence, parts)

        longest = run.memory.longest
        refined = jnp.where(finished & (longest > 0), _REFINEMENT * longest, jnp.inf)
        dt_max = jnp.minimum(ledger.dt_max, jnp.maximum(refined, problem.control.dt_min))
        scale = _next_scale(evidence, parts, finished)
        ledger = Ledger(after, evidence.error, scale, dt_max, lost, evidence.rough)
        return Review(outputs._replace(report=outputs.report._replace(code=code)), again, ledger)


def _with_totals(before: Report, after: Report) -> Report:
    return after._replace(
        steps=before.steps + after.steps,
        rejected=before.rejected + after.rejected,
        evals=before.evals + after.evals,
        passes=before.passes + after.passes,
    )


def _evidence(
    system: System,
    problem: Problem[Tolerance],
    ledger: Ledger,
    run: Run[adaptive.History],
    after: Outputs,
) -> Evidence:
    error, discrepancy = measure(system.plan, problem, ledger.outputs, after)
    rtol, atol = (largest(x, system.dtype) for x in (problem.control.rtol, problem.control.atol))
    spacing = system.plan.resolution * run.peak
    return Evidence(
        error=jnp.where(succeeded(after.report.code), error, jnp.nan),
        last_error=ledger.error,
        scale=ledger.scale,
        last_scale=ledger.outputs.report.scale,
        discrepancy=discrepancy,
        rounding=jnp.where(run.peak > 0, spacing / (atol + rtol * run.peak), 0),
        steps=run.steps,
        rough=ledger.rough | (run.memory.rough_until > 0),
    )


def _next_scale(evidence: Evidence, parts: Budget, finished: Array) -> Array:
    """The global error is about proportional to the local tolerance."""
    rounding = jnp.where(jnp.isnan(parts.rounding), 0, parts.rounding)
    aim = _AIM * jnp.maximum(1 - rounding, _LEAST_ROOM)
    factor = aim / (evidence.error + _KINK_WEIGHT * parts.kinks)
    factor = jnp.clip(factor, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    factor = jnp.where(jnp.isnan(factor), _BLIND_TIGHTENING, factor)
    factor = jnp.where(finished, factor, _AFTER_FAILURE)
    floor = jnp.minimum(TIGHTEST_RTOL * evidence.rounding, evidence.scale * _LEAST_TIGHTENING)
    return jnp.maximum(evidence.scale * factor, floor)


def _outcome(
    system: System,
    problem: Problem[Tolerance],
    ledger: Ledger,
    after: Outputs,
    evidence: Evidence,
    parts: Budget,
) -> tuple[Array, Array]:
    """The status if this pass is the last, and whether another could do better."""
    code, passes, error, scale = (
        after.report.code,
        after.report.passes,
        evidence.error,
        ledger.scale,
    )
    finished, large = succeeded(code), code == int(Code.LARGE_ERROR)
    refused = finished & ~parts.fits
    at_floor = (scale * _LEAST_TIGHTENING < TIGHTEST_RTOL * evidence.rounding) & (passes > 1)
    at_floor |= finished & (parts.rounding > 1) & (scale < evidence.rounding)

    # A loose pass may stray to where f fails. A true failure recurs at the same time.
    strayed = (code == int(Code.NOT_FINITE)) | (code == int(Code.STEP_UNDERFLOW))
    recurs = abs(after.end.time - ledger.outputs.end.time) <= _SAME_TIME * after.end.time
    strayed &= ~(recurs & (passes > 2))
    moved = abs(error - evidence.last_error) + evidence.discrepancy
    carried = norm(problem.error0, system.dtype) > 0
    carried &= (ERROR_MARGIN * error > 1) & (moved < _UNMOVED * error)
    # Local errors that grow by this much leave less than half of the digits.
    unstable = error / scale > system.plan.resolution**-0.5
    code = first_code(
        ((code == int(Code.MAX_STEPS)) & (ledger.lost >= 2), Code.CHAOS),
        (refused & carried, Code.CARRIED_ERROR),
        (large | (refused & unstable), Code.CHAOS),
        (refused & at_floor, Code.ROUNDING_FLOOR),
        (refused, Code.NOT_CONVERGED),
        otherwise=code,
    )
    return code, ((refused & ~carried) | large | strayed) & ~at_floor & (passes < MAX_PASSES)
