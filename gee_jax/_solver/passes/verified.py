"""`GlobalTol`: solve, read ε, tighten and solve again, until a pass is accepted or none can be."""

import dataclasses
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, at_least, first_code, largest, norm
from gee_jax._solver.controllers import adaptive
from gee_jax._solver.controllers.tolerance import TIGHTEST_RTOL, Tolerance, relative_tolerance
from gee_jax._solver.events.onward import doubt_at_the_end
from gee_jax._solver.output import blank
from gee_jax._solver.passes import seeds
from gee_jax._solver.passes.acceptance import ERROR_MARGIN, GRAZE_MARGIN, Budget, Evidence, budget
from gee_jax._solver.passes.measure import measure
from gee_jax._solver.passes.protocol import Review
from gee_jax._solver.passes.watch import Watch, exposed, first_watch, most_exposed, watched
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Outputs, Report, output_shapes
from gee_jax._solver.run import Point, Run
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
# Each pass must also shorten the steps that the tolerance does not set, or it would repeat them.
_REFINEMENT = 0.8
# Two passes failed at the same place if their times agree to this share.
_SAME_TIME = 1e-3
# An error that tightening changes by less than this share does not come from the steps.
_UNMOVED = 0.01
# An atol that falls by less than this factor is not worth a pass of its own.
_MUCH_LOWER = 0.01
# An error of this many local tolerances may well come from a seed.
_AMPLIFIED = 300.0
# Within this many roundings of y, a local tolerance may be below the noise in f.
_NEAR_FLOOR = 1000.0
# No tightening asks for this many times the steps, unless they have collapsed.
_COLLAPSE = 50.0
_STRAYS = (Code.NOT_FINITE, Code.STEP_UNDERFLOW, Code.SINGULAR, Code.SMALL_SEED)


class Ledger(NamedTuple):
    """What the earlier passes left.

    Attributes:
        outputs, error, discrepancy: The last pass's outputs, and two parts of its `Evidence`.
        scale, refinement, dt_max, seed_atol: The settings of the next pass.
        lost: How many passes ended with ε as large as y.
        rough: Whether any met what may be a jump or a kink in f.
    """

    outputs: Outputs
    error: Array
    discrepancy: Array
    scale: Array
    refinement: Array
    dt_max: Array
    seed_atol: Arrays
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
        scale = jnp.minimum(_LOOSEST_RTOL / relative, _PILOT_SCALE)
        scale, none = jnp.maximum(scale, _TIGHTEST_PILOT), jnp.array(False)
        atols = [jnp.broadcast_to(x, y.shape) for x, y in zip(tolerance.atol, problem.y0)]
        ledger = Ledger(
            outputs,
            outputs.end.time,
            outputs.end.time,
            scale,
            tolerance.refinement,
            tolerance.dt_max,
            atols,
            jnp.int32(0),
            none,
        )
        return Review(outputs, ~none, ledger)

    def adjust(self, problem: Problem[Tolerance], history: Ledger) -> Problem[Tolerance]:
        settings = {
            name: getattr(history, name) for name in ("scale", "refinement", "dt_max", "seed_atol")
        }
        return problem._replace(control=problem.control._replace(**settings))

    def first_watch(self, system: System, point: Point) -> Watch:
        return first_watch(system, point.state.ys)

    watch = staticmethod(watched)
    at_output = staticmethod(exposed)
    at_outputs = staticmethod(most_exposed)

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
        parts, finished = budget(evidence, system.plan.stepper), succeeded(after.report.code)
        lost = ledger.lost + (after.report.code == int(Code.LARGE_ERROR)).astype(jnp.int32)
        atols, lowered = _next_atols(system, problem, ledger, run.watch, evidence)
        ledger = ledger._replace(lost=lost)
        code, again = _outcome(system, problem, ledger, after, evidence, parts, lowered)

        longest = run.memory.longest
        refined = jnp.where(finished & (longest > 0), _REFINEMENT * longest, jnp.inf)
        dt_max = jnp.minimum(ledger.dt_max, jnp.maximum(refined, problem.control.dt_min))
        # Lowering an atol is a tightening of its own, whose effect ε has yet to show.
        scale = jnp.where(
            lowered, _LEAST_TIGHTENING * ledger.scale, _next_scale(evidence, parts, finished)
        )
        ledger = Ledger(
            after,
            evidence.error,
            evidence.discrepancy,
            scale,
            _REFINEMENT * ledger.refinement,
            dt_max,
            atols,
            lost,
            evidence.rough,
        )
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
    watch = exposed(system, problem, run.watch, run.point.time, run.point.state)
    exposure, spacing = watch.exposure, system.plan.resolution * run.peak
    if system.plan.dense:
        # The passes are compared at a few times, where the tolerance is not at its tightest.
        discrepancy *= at_least(jnp.ones_like(error), exposure.error / error)
        error = jnp.maximum(error, exposure.error)
    return Evidence(
        error=jnp.where(succeeded(after.report.code), error, jnp.nan),
        last_error=ledger.error,
        scale=ledger.scale,
        last_scale=ledger.outputs.report.scale,
        discrepancy=discrepancy,
        last_discrepancy=ledger.discrepancy,
        rounding=jnp.where(run.peak > 0, spacing / (atol + rtol * run.peak), 0),
        noise=exposure.noise,
        steps=run.steps.astype(system.dtype),
        last_steps=ledger.outputs.report.last_steps.astype(system.dtype),
        rough=ledger.rough | (run.memory.rough_until > 0),
        exposure=exposure.local
        if system.plan.dense or system.plan.f.may_kink
        else jnp.ones_like(error),
        graze=at_least(watch.graze, _doubt(system, problem, run)),
        seeded=reduce(jnp.logical_or, map(seeds.has_risen, watch.seeds, system.split(problem.y0))),
        blind=reduce(jnp.logical_or, map(seeds.is_blind, watch.seeds)),
    )


def _doubt(system: System, problem: Problem[Tolerance], run: Run[adaptive.History]) -> Array:
    """Whether a crossing may truly lie on the other side of an output, like a `graze`."""
    if not (run.tally and run.lookout):
        return jnp.zeros((), system.dtype)
    at_end = doubt_at_the_end(system, problem, run.point.time, run.point.state, run.lookout)
    return at_least(run.tally.doubt, jnp.where(run.code == int(Code.OK), at_end, 0))


def _next_atols(
    system: System, problem: Problem[Tolerance], ledger: Ledger, watch: Watch, evidence: Evidence
) -> tuple[Arrays, Array]:
    """Each entry's atol for the next pass, and whether any is much lower than before."""
    expected = evidence.last_error * jnp.sqrt(evidence.scale / evidence.last_scale)
    stalled = ~(evidence.error < jnp.maximum(expected, 1)) & (ledger.outputs.report.passes > 0)
    stalled |= ~(
        evidence.error
        < _AMPLIFIED * evidence.scale * (evidence.exposure if system.plan.dense else 1)
    )
    relative, old = (
        relative_tolerance(problem.control, system.dtype),
        system.split(ledger.seed_atol),
    )
    new = [
        seeds.lowered(seed, noise.envelope, atol, relative, ledger.scale, stalled)
        for seed, noise, atol in zip(watch.seeds, watch.noise, old)
    ]
    lowered = reduce(jnp.logical_or, ((a < _MUCH_LOWER * b).any() for a, b in zip(new, old)))
    merged = [a.real.astype(b.dtype) for a, b in zip(system.merge(new), ledger.seed_atol)]
    return merged, lowered


def _next_scale(evidence: Evidence, parts: Budget, finished: Array) -> Array:
    """The global error is about proportional to the local tolerance."""
    rounding = jnp.where(jnp.isnan(parts.rounding), 0, parts.rounding)
    aim = _AIM * jnp.maximum(1 - rounding, _LEAST_ROOM)
    factor = aim / at_least(
        evidence.error + _KINK_WEIGHT * parts.kinks, GRAZE_MARGIN * evidence.graze
    )
    factor = jnp.clip(factor, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    factor = jnp.where(jnp.isnan(factor), _BLIND_TIGHTENING, factor)
    factor = jnp.where(finished & ~evidence.blind, factor, _AFTER_FAILURE)
    floor = jnp.minimum(TIGHTEST_RTOL * evidence.rounding, evidence.scale * _LEAST_TIGHTENING)
    return jnp.maximum(evidence.scale * factor, floor)


def _outcome(
    system: System,
    problem: Problem[Tolerance],
    ledger: Ledger,
    after: Outputs,
    evidence: Evidence,
    parts: Budget,
    lowered: Array,
) -> tuple[Array, Array]:
    """The status if this pass is the last, and whether another could do better."""
    code, passes, error = after.report.code, after.report.passes, evidence.error
    finished, large = succeeded(code), code == int(Code.LARGE_ERROR)
    grazes = GRAZE_MARGIN * evidence.graze > 1
    refused = finished & (~parts.fits | grazes | evidence.blind)
    at_floor = _at_floor(after.report, evidence, parts)
    strayed = _strayed(system, ledger.outputs, after)
    on_noise = _failed_on_noise(ledger.outputs.report, after.report, evidence)
    moved = abs(error - evidence.last_error) + evidence.discrepancy
    carried = norm(problem.error0, system.dtype) > 0
    carried &= (ERROR_MARGIN * error > 1) & (moved < _UNMOVED * error)
    # Local errors that grow by this much leave less than half of the digits.
    unstable = error / evidence.scale > system.plan.resolution**-0.5
    atols = zip(ledger.seed_atol, problem.control.atol)
    bottomless = reduce(jnp.logical_or, (((a == 0) & (b > 0)).any() for a, b in atols))
    code = first_code(
        (on_noise, Code.ROUNDING_FLOOR),
        ((refused & evidence.blind) | (bottomless & (large | strayed)), Code.SMALL_SEED),
        (refused & grazes, Code.GRAZE),
        ((code == int(Code.MAX_STEPS)) & (ledger.lost >= 2), Code.CHAOS),
        (refused & carried, Code.CARRIED_ERROR),
        (large | (refused & unstable), Code.CHAOS),
        (refused & at_floor, Code.ROUNDING_FLOOR),
        (refused, Code.NOT_CONVERGED),
        otherwise=code,
    )
    hopeful = (refused & ~carried) | large | strayed | (lowered & (code == int(Code.SMALL_SEED)))
    return code, hopeful & (lowered | ~at_floor) & ~on_noise & (passes < MAX_PASSES)


def _at_floor(report: Report, evidence: Evidence, parts: Budget) -> Array:
    """Whether no tighter pass is possible, or rounding alone exceeds the tolerance."""
    scale, rounding = evidence.scale, evidence.rounding
    tightest = (scale * _LEAST_TIGHTENING < TIGHTEST_RTOL * rounding) & (report.passes > 1)
    settled = (scale < rounding) | ((evidence.noise > 1) & (evidence.error < 1))
    return tightest | (succeeded(report.code) & (parts.rounding > 1) & settled)


def _strayed(system: System, before: Outputs, after: Outputs) -> Array:
    """Whether a loose pass may have strayed to where f fails. A true failure recurs in place."""
    report = after.report
    failed = reduce(jnp.logical_or, (report.code == int(each) for each in _STRAYS))
    recurs = abs(after.end.time - before.end.time) <= _SAME_TIME * after.end.time
    # A pass that has crawled through most of its steps is too dear to repeat on a hope.
    crawled = (report.code == int(Code.SINGULAR)) & (report.last_steps > system.plan.max_steps // 2)
    return failed & ~(recurs & (report.passes > 2)) & ~crawled


def _failed_on_noise(before: Report, after: Report, evidence: Evidence) -> Array:
    """Where looser steps got through, tighter ones fail only on the noise in their signal."""
    collapsed = evidence.steps > _COLLAPSE * evidence.last_steps
    failed = (after.code == int(Code.STEP_UNDERFLOW)) | (after.code == int(Code.SINGULAR))
    failed |= (after.code == int(Code.MAX_STEPS)) & collapsed
    near_floor = evidence.scale < _NEAR_FLOOR * evidence.rounding
    return failed & near_floor & succeeded(before.code) & (after.passes > 1)
