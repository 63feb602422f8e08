"""The settings of `GlobalTol`'s passes: how loose the first is, and how the next is tightened."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, any_entry, at_least, norm, scaled, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.tolerance import TIGHTEST_RTOL, Tolerance
from gee_jax._solver.monitors.diagnosis import HiddenErrors
from gee_jax._solver.output.results import Report
from gee_jax._solver.passes.acceptance import GRAZE_MARGIN, Budget, Evidence
from gee_jax._solver.plan import Solver
from gee_jax._status import succeeded

# The first pass is only compared with, so it is this much looser than the goal, and cheap. It is
# not looser than this rtol, beyond which ε means little, unless that takes this much tightening.
_PILOT_SCALE, _LOOSEST_RTOL, _TIGHTEST_PILOT = 100.0, 1e-3, 0.1
# Each further pass aims at this share of the room that rounding leaves, or of at least this room.
# Missing costs a whole pass, while aiming at half the error costs an eighth more steps.
_AIM, _LEAST_ROOM = 0.44, 0.2
# Passes must differ enough to check each other, and ε predicts no further than five digits.
LEAST_TIGHTENING, _MOST_TIGHTENING = 0.4, 1e-5
# The tightening where ε gives no guide, as when the pass has failed.
_BLIND_TIGHTENING = 3e-3
# Each pass must also shorten the steps that the tolerance does not set, or it would repeat them.
_REFINEMENT = 0.8
# An atol that falls by less than this factor is not worth a pass of its own.
_MUCH_LOWER = 0.01


class Settings(NamedTuple):
    """The fields of `Tolerance` that differ from pass to pass."""

    scale: Array
    refinement: Array
    dt_max: Array
    pass_atol: Arrays


def first_settings(solver: Solver, problem: Problem[Tolerance]) -> Settings:
    """The settings of the first pass."""
    tolerance, size = problem.control, lax.stop_gradient(norm(problem.y0, solver.dtype))
    rtol, atol = tolerance.loosest(solver.dtype)
    scale = jnp.minimum(_LOOSEST_RTOL / (rtol + atol / jnp.maximum(size, 1)), _PILOT_SCALE)
    atols = [jnp.broadcast_to(x, y.shape) for x, y in zip(tolerance.atol, problem.y0)]
    return Settings(
        jnp.maximum(scale, _TIGHTEST_PILOT), tolerance.refinement, tolerance.dt_max, atols
    )


def next_settings(
    solver: Solver,
    problem: Problem[Tolerance],
    last: Settings,
    report: Report,
    hidden: HiddenErrors,
    evidence: Evidence,
    parts: Budget,
) -> tuple[Settings, Array]:
    """The settings after a pass, and whether they lower the atol of some entry by much."""
    finished, old = succeeded(report.code), solver.split(last.pass_atol)
    relative = problem.control.relative(solver.dtype)
    below_seeds = [jnp.minimum(atol, scaled(relative, x)) for atol, x in zip(old, hidden.seeds)]
    new = select(_is_amplified(report, hidden, evidence), below_seeds, old)
    lowered = any_entry(a < _MUCH_LOWER * b for a, b in zip(new, old))
    usual = next_scale(evidence, parts, finished, solver.plan.aim_share)
    # Lowering an atol is a tightening of its own, whose effect ε has yet to show.
    scale = jnp.where(lowered, LEAST_TIGHTENING * last.scale, usual)
    if not solver.method.companion_leads:
        # Such a companion's error can stand still over several passes that differ only a little.
        scale = jnp.maximum(jnp.minimum(scale, LEAST_TIGHTENING**2 * last.scale), _floor(evidence))
    longest = hidden.longest_step
    shorter = jnp.where(finished & (longest > 0), _REFINEMENT * longest, jnp.inf)
    return Settings(
        scale=scale,
        refinement=_REFINEMENT * last.refinement,
        dt_max=jnp.minimum(last.dt_max, jnp.maximum(shorter, problem.control.dt_min)),
        pass_atol=[a.real.astype(b.dtype) for a, b in zip(solver.merge(new), last.pass_atol)],
    ), lowered


def next_scale(evidence: Evidence, parts: Budget, finished: Array, aim_share: float = 1) -> Array:
    """The next local tolerance, given that the global error is about proportional to it."""
    rounding = jnp.where(jnp.isnan(parts.rounding), 0, parts.rounding)
    aim = aim_share * _AIM * jnp.maximum(1 - rounding, _LEAST_ROOM)
    error = at_least(evidence.error + parts.kinks, GRAZE_MARGIN * evidence.graze)
    error = at_least(error, evidence.lost)
    factor = jnp.clip(aim / error, _MOST_TIGHTENING, LEAST_TIGHTENING)
    has_guide = finished & ~jnp.isnan(factor) & ~evidence.seed_is_unknown
    factor = jnp.where(has_guide, factor, _BLIND_TIGHTENING)
    return jnp.maximum(evidence.scale * factor, _floor(evidence))


def _floor(evidence: Evidence) -> Array:
    """The tightest local tolerance that is worth a pass."""
    return jnp.minimum(TIGHTEST_RTOL * evidence.rounding, evidence.scale * LEAST_TIGHTENING)


def _is_amplified(report: Report, hidden: HiddenErrors, evidence: Evidence) -> Array:
    """Whether the error is more than all local errors together, or has hardly fallen with them."""
    expected = evidence.last_error * jnp.sqrt(evidence.scale / evidence.last_scale)
    stalled = ~(evidence.error < jnp.maximum(expected, 1)) & (report.passes > 1)
    gathered = evidence.steps * evidence.scale * hidden.at_outputs.step_tolerance
    # Errors scatter, so without a known cause they count only once a third pass has missed.
    credible = evidence.self_feeding | (report.passes > 2)
    return (credible & (stalled | ~(evidence.error < gathered))) | evidence.seed_is_unknown
