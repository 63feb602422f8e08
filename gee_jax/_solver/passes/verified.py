"""`GlobalTol`: solve, read ε, tighten and solve again, until a pass is accepted or none can be."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, any_entry, at_least, counted, first_code, norm
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import AMPLIFIED_ROUNDINGS
from gee_jax._solver.core.state import Progress
from gee_jax._solver.core.tolerance import TIGHTEST_RTOL, Tolerance
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.hidden_errors.monitor import weighs_each_entry
from gee_jax._solver.output.results import Outputs, Report, blank, output_shapes
from gee_jax._solver.passes.acceptance import ERROR_MARGIN, Budget, Evidence, budget, is_accepted
from gee_jax._solver.passes.measure import measure
from gee_jax._solver.passes.protocol import Review
from gee_jax._solver.passes.tightening import (
    LEAST_TIGHTENING,
    Settings,
    first_settings,
    next_settings,
)
from gee_jax._solver.plan import Solver
from gee_jax._status import Code, succeeded
from gee_jax._tracing.switches import branches_on_state

# Most solves take two or three. Twelve tighten by at least 0.4¹¹, and by far more if ε asks for it.
MAX_PASSES = 12
# Two passes failed at the same place if their times agree to this share.
_SAME_TIME = 1e-3
# An error that tightening changes by less than this share does not come from the steps.
_UNCHANGED = 0.01
# No tightening asks for this many times the steps, unless they have collapsed.
_COLLAPSE = 50.0
# A loose pass may fail in these ways merely because it has left the true solution.
_FAILURES_OFF_COURSE = (Code.NOT_FINITE, Code.STEP_UNDERFLOW, Code.SINGULAR, Code.SMALL_SEED)


class History(NamedTuple):
    """What the earlier passes have left.

    Attributes:
        outputs: The outputs of the last pass.
        error, discrepancy, scale, half_step_error: These fields of its `Evidence`.
        large_errors: How many passes ended with ε as large as y.
        amplified: Whether the method itself amplified the error of any pass.
        rough: Whether any pass met what may be a jump or a kink in f.
        settings: The settings of the next pass.
    """

    outputs: Outputs
    error: Array
    discrepancy: Array
    scale: Array
    half_step_error: Array
    large_errors: Array
    amplified: Array
    rough: Array
    settings: Settings


class Verified:
    """Passes of the adaptive controller, each checked against the one before."""

    def first(self, solver: Solver, problem: Problem[Tolerance]) -> Review[History]:
        outputs, nan = blank(output_shapes(solver.plan)), jnp.full((), jnp.nan, solver.dtype)
        settings, no = first_settings(solver, problem), jnp.array(False)
        history = History(outputs, nan, nan, nan, nan, jnp.int32(0), no, no, settings)
        return Review(outputs, jnp.array(True), history)

    def adjust(self, problem: Problem[Tolerance], history: History) -> Problem[Tolerance]:
        return problem._replace(control=problem.control._replace(**history.settings._asdict()))

    def review(
        self,
        solver: Solver,
        problem: Problem[Tolerance],
        history: History,
        end: Progress,
        outputs: Outputs,
        diagnosis: Diagnosis,
    ) -> Review[History]:
        report = _with_totals(history.outputs.report, outputs.report)
        problem, past, end, new = lax.stop_gradient(
            (problem, history, end, outputs._replace(report=report))
        )
        assert diagnosis.hidden_errors is not None
        evidence = _evidence(solver, problem, past, end, new, diagnosis)
        parts = budget(evidence, solver.method, _may_hide_detail(solver))
        settings, lowered = next_settings(
            solver, problem, past.settings, report, diagnosis.hidden_errors, evidence, parts
        )
        large_errors = counted(past.large_errors, report.code == int(Code.LARGE_ERROR))
        amplified = past.amplified | (report.code == int(Code.UNSTABLE_METHOD))
        past = past._replace(large_errors=large_errors, amplified=amplified)
        code, again = _status_and_retry(solver, problem, past, new, evidence, parts, lowered)
        measured = evidence.error, evidence.discrepancy, evidence.scale, evidence.half_step_error
        history = History(new, *measured, large_errors, amplified, evidence.rough, settings)
        return Review(outputs._replace(report=report._replace(code=code)), again, history)


def _may_hide_detail(solver: Solver) -> bool:
    """Whether a step may pass over a kink or a ripple of which its estimates show no sign.

    A ripple in the state cannot hide from an explicit method, whose steps would be unstable. The
    half steps of an implicit one show all but some sharp kinks, by their own estimates.
    """
    f = solver.model.f
    if solver.method.implicit:
        return branches_on_state(f)
    return f.may_kink or f.may_ripple


def _with_totals(before: Report, after: Report) -> Report:
    return after._replace(
        steps=before.steps + after.steps,
        rejected=before.rejected + after.rejected,
        evals=before.evals + after.evals,
        passes=before.passes + after.passes,
    )


def _evidence(
    solver: Solver,
    problem: Problem[Tolerance],
    past: History,
    end: Progress,
    outputs: Outputs,
    diagnosis: Diagnosis,
) -> Evidence:
    hidden, dense = diagnosis.hidden_errors, solver.plan.saving.dense
    assert hidden is not None
    error, discrepancy = measure(solver.model, problem, past.outputs, outputs)
    (rtol, atol), one = problem.control.loosest(solver.dtype), jnp.ones_like(error)
    is_rough = dense or solver.model.f.may_kink or weighs_each_entry(solver)
    if dense:
        # The passes are compared at a few times, where the tolerance is not at its tightest.
        discrepancy *= at_least(one, hidden.at_outputs.error / error)
        error = jnp.maximum(error, hidden.at_outputs.error)
    return Evidence(
        error=jnp.where(succeeded(outputs.report.code), error, jnp.nan),
        last_error=past.error,
        scale=past.settings.scale,
        last_scale=past.scale,
        discrepancy=discrepancy,
        last_discrepancy=past.discrepancy,
        steps=end.steps.astype(solver.dtype),
        last_steps=past.outputs.report.last_steps.astype(solver.dtype),
        rounding=jnp.where(end.peak > 0, solver.epsilon * end.peak / (atol + rtol * end.peak), 0),
        noise=hidden.at_outputs.noise,
        rough=past.rough | diagnosis.rough,
        step_tolerance=hidden.at_outputs.step_tolerance if is_rough else one,
        half_step_error=one if hidden.half_step_error is None else hidden.half_step_error,
        last_half_step_error=past.half_step_error,
        graze=hidden.graze,
        self_feeding=jnp.asarray(diagnosis.self_feeding),
        lost=hidden.lost,
        seed_is_unknown=any_entry(seed == 0 for seed in hidden.seeds),
    )


def _status_and_retry(
    solver: Solver,
    problem: Problem[Tolerance],
    past: History,
    outputs: Outputs,
    evidence: Evidence,
    parts: Budget,
    atol_lowered: Array,
) -> tuple[Array, Array]:
    """The status if this pass is the last, and whether another pass could do better."""
    report, error = outputs.report, evidence.error
    refused = succeeded(report.code) & ~is_accepted(evidence, parts)
    large = (report.code == int(Code.LARGE_ERROR)) | (report.code == int(Code.UNSTABLE_METHOD))
    at_floor = _is_at_floor(report, evidence, parts)
    out_of_steps = report.code == int(Code.MAX_STEPS)
    off_course = _may_be_off_course(solver, past.outputs, outputs)
    on_noise = _failed_on_noise(past.outputs.report, report, evidence)
    change = abs(error - evidence.last_error) + evidence.discrepancy
    from_error0 = norm(problem.error0, solver.dtype) > 0
    from_error0 &= (ERROR_MARGIN * error > 1) & (change < _UNCHANGED * error)
    # Local errors that grow by this much leave less than half of the digits.
    unstable = error / evidence.scale > solver.epsilon**-0.5
    atols = zip(past.settings.pass_atol, problem.control.atol)
    atol_ran_out = any_entry((a == 0) & (b > 0) for a, b in atols)
    code = first_code(
        (on_noise, Code.ROUNDING_FLOOR),
        (refused & evidence.seed_is_unknown, Code.SMALL_SEED),
        (atol_ran_out & (large | off_course), Code.SMALL_SEED),
        (refused & evidence.grazes, Code.GRAZE),
        (past.amplified & (out_of_steps | large | (refused & unstable)), Code.UNSTABLE_METHOD),
        (out_of_steps & (past.large_errors >= 2), Code.CHAOS),
        (refused & from_error0, Code.CARRIED_ERROR),
        (large | (refused & unstable), Code.CHAOS),
        (refused & at_floor, Code.ROUNDING_FLOOR),
        (refused, Code.NOT_CONVERGED),
        otherwise=report.code,
    )
    may_improve = (refused & ~from_error0) | large | off_course
    may_improve |= atol_lowered & (code == int(Code.SMALL_SEED))
    return code, may_improve & (atol_lowered | ~at_floor) & ~on_noise & (report.passes < MAX_PASSES)


def _is_at_floor(report: Report, evidence: Evidence, parts: Budget) -> Array:
    """Whether no tighter pass is possible, or rounding alone exceeds the tolerance."""
    scale, rounding = evidence.scale, evidence.rounding
    tightest = (scale * LEAST_TIGHTENING < TIGHTEST_RTOL * rounding) & (report.passes > 1)
    settled = (scale < rounding) | ((evidence.noise > 1) & (evidence.error < 1))
    return tightest | (succeeded(report.code) & (parts.rounding > 1) & settled)


def _may_be_off_course(solver: Solver, before: Outputs, after: Outputs) -> Array:
    """Whether a pass may have failed only because it was loose. A true failure recurs in place."""
    report = after.report
    failed = reduce(jnp.logical_or, (report.code == int(code) for code in _FAILURES_OFF_COURSE))
    recurs = abs(after.end.time - before.end.time) <= _SAME_TIME * after.end.time
    # A blow-up of y can look like stiffness. If a stiff method stands by, it is tried instead.
    stiff = (report.code == int(Code.STIFF)) & (not solver.plan.hands_over)
    # A pass that has crawled through much of `max_steps` is too dear to repeat on a hope.
    crawled = stiff | (report.code == int(Code.SINGULAR))
    crawled &= report.last_steps > solver.max_steps // 4
    return (failed | stiff) & ~(recurs & (report.passes > 2)) & ~crawled


def _failed_on_noise(before: Report, after: Report, evidence: Evidence) -> Array:
    """Where looser steps got through, tighter ones fail only on the noise in their local error."""
    collapsed = evidence.steps > _COLLAPSE * evidence.last_steps
    failed = (after.code == int(Code.STEP_UNDERFLOW)) | (after.code == int(Code.SINGULAR))
    failed |= (after.code == int(Code.MAX_STEPS)) & collapsed
    near_floor = evidence.scale < AMPLIFIED_ROUNDINGS * evidence.rounding
    return failed & near_floor & succeeded(before.code) & (after.passes > 1)
