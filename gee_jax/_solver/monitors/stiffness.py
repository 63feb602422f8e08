"""Stiffness: the steps of an explicit method are set by its stability, and not by accuracy.

The test is whether Δt·|λ| is a large share of the method's stability interval, for the dominant
eigenvalue λ of f's Jacobian J. During a run, |λ| is read from the stages of a step at no call of f,
as in Hairer and Wanner (Solving Ordinary Differential Equations II, section IV.2). A run that has
failed before its steps showed stiffness gets λ from the power method at its last point.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, added, at_least, norm, scaled, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point, Progress
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.large_error import had_large_error
from gee_jax._solver.monitors.protocol import Ending, Monitor, Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code


class _Symptom(NamedTuple):
    """Δt·|λ| exceeds a `share` of the stability interval, while y itself would allow longer steps.

    y allows them if its second difference is under `curvature` times its first difference, plus
    `noise` tolerances.
    """

    share: float
    curvature: float
    noise: float


# A stiff method would gain nothing where y curves more, and a fast mode at the edge is less noisy.
_AT_THE_EDGE = _Symptom(share=0.6, curvature=0.05, noise=200.0)
# Stability ends sooner for a fast oscillation, and at tight tolerances stiffness spoils the order
# before it limits the step. A stiff method then needs short steps too.
_NEARLY_STRAIGHT = _Symptom(share=0.05, curvature=0.005, noise=10.0)
# A fast mode may be present in y alone, where only the change of ε shows it. With a larger weight,
# the slow part of ε would hide a fast mode in the local error.
_ERROR_WEIGHT = 0.02
# A test costs a tenth of a step, so it is made once in this many attempts; and once in this many if
# no stiff method stands by. Both are powers of two.
_PERIOD, _SLOW_PERIOD = 16, 64
# Either symptom may show by chance. A score gains this much for the first and 1 for the second, and
# loses this much for neither. A run is stiff at the full score.
_CLEAR, _FULL_SCORE = 2, 6
# A stiff method starts over, and its steps cost several explicit ones. So it takes over only if at
# least this many steps are left, and this many times those taken.
_FEWEST_LEFT, _RESTART_COST = 150, 2
# A blow-up ends a solve in fewer steps than this. After more, stability is the likelier cause.
_MANY_STEPS = 200
# Stiffness means a wide gap between eigenvalues, so the power method converges in few iterations.
_POWER_ITERATIONS = 8
# A last step past this share of the stability interval was set by stability.
_STIFF_SHARE = 0.3
# Where y has decayed, differences of f are taken over no less than this share of y's peak.
_LEAST_SIZE = 1e-6


class _State(NamedTuple):
    """The score of the recent tests, and about how many attempts stability has held back."""

    score: Array
    held_back: Array


@dataclasses.dataclass(frozen=True)
class Stiffness(Monitor):
    """Reports `STIFF` for adaptive steps of an explicit method.

    Attributes:
        hands_over: Whether a stiff method stands by. A stiff run then ends as soon as that pays.
    """

    hands_over: bool
    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _State | None:
        """Where state is dear, as on a GPU, the steps are tested only if a handover may follow."""
        tests_steps = system.method.embedded and (self.hands_over or system.lanes.state_is_cheap)
        return _State(jnp.int32(0), jnp.int32(0)) if tests_steps else None

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State | None,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State | None, list[Case]]:
        if state is None or step.deferred is None:
            return state, []
        period, attempts = _PERIOD if self.hands_over else _SLOW_PERIOD, step.start.attempts
        # Most stiff problems are so from the start, so the first tests come twice as often.
        mask = jnp.where(attempts < 2 * _PERIOD, jnp.int32(period // 2), period) - 1
        due, old = attempts & mask == mask, state

        def tested() -> _State:
            return _after_test(system, old, step, period)

        new = tested() if system.lanes.waits_for_host else system.if_any(due, tested, old)
        state = select(due, new, old)
        if not self.hands_over:
            return state, []
        stiff = (state.score == _FULL_SCORE) & _is_worth_leaving(system, problem, step)
        return state, [(stiff, Code.STIFF)]

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State | None,
        ending: Ending,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        end, failed = ending.progress, ~ending.finished
        long, blew_up = end.steps > _MANY_STEPS, had_large_error(problem, end) & failed
        # At the edge of stability y itself may blow up, while y + ε stays on course.
        suspect = jnp.where(blew_up, long, ending.by(Code.MAX_STEPS))
        if self.hands_over:
            suspect |= ending.by(Code.STEP_UNDERFLOW, Code.NOT_FINITE)
        dt = jnp.where(blew_up, end.point.time / end.steps.astype(system.dtype), ending.next_step)
        # If the steps were not tested, all steps of a long run that ends stiff count as held back.
        untested = ~failed & long & (state is None)
        needed = suspect | untested
        stiff = system.if_any(needed, lambda: _ends_stiff(system, problem, end, dt), needed)
        if state is None:
            diagnosis = diagnosis._replace(held_back=jnp.where(untested & stiff, end.steps, 0))
        else:
            diagnosis = diagnosis._replace(held_back=state.held_back)
            stiff |= state.score == _FULL_SCORE
        diagnosis = diagnosis.with_evals(suspect.astype(jnp.int32) * (_POWER_ITERATIONS + 1))
        return diagnosis.with_status((suspect & stiff, Code.STIFF))


@dataclasses.dataclass(frozen=True)
class StiffnessAtFixedSteps(Monitor):
    """Hands a run that blew up at fixed steps to the stiff method, by reporting `STIFF`."""

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: None,
        ending: Ending,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        blew_up = (diagnosis.code == int(Code.LARGE_ERROR)) | ending.by(Code.NOT_FINITE)
        return diagnosis.with_status((blew_up, Code.STIFF))


def _after_test(system: SteppedSystem, state: _State, step: Step, period: int) -> _State:
    """Look for the symptoms in one step, which stands for `period` attempts."""
    trial, weighted = step.trial, step.local_error.norm
    assert weighted and step.deferred and step.deferred.stage_states
    # These are the norms of v and of Δt·J·v, for a vector v in which fast modes dominate.
    vector = weighted(lax.stop_gradient(step.deferred.stage_states(_ERROR_WEIGHT)))
    image = at_least(weighted(trial.local_error), _ERROR_WEIGHT * weighted(trial.change.errors))
    at_edge = system.method.stability_interval * vector
    first, second = weighted(trial.change.ys), step.interval.size * weighted(trial.slope_change)
    clear, likely = (
        (image > symptom.share * at_edge) & (second < symptom.noise + symptom.curvature * first)
        for symptom in (_AT_THE_EDGE, _NEARLY_STRAIGHT)
    )
    gain = jnp.where(clear, jnp.int32(_CLEAR), jnp.where(likely, jnp.int32(1), -_CLEAR))
    held_back = state.held_back + jnp.where(clear | likely, jnp.int32(period), 0)
    return _State(jnp.clip(state.score + gain, 0, _FULL_SCORE), held_back)


def _is_worth_leaving(system: SteppedSystem, problem: Problem[Any], step: Step) -> Array:
    """Whether a stiff method would finish sooner, or the explicit one not at all."""
    taken, (_, end, dt, _) = step.start.attempts.astype(system.dtype), step.interval
    cheaper = jnp.maximum(_RESTART_COST * taken, _FEWEST_LEFT)
    affordable = jnp.minimum(cheaper, (system.max_steps - taken) / 2)
    return system.time_scale(problem, end) - end > affordable * dt


def _ends_stiff(system: SteppedSystem, problem: Problem[Any], end: Progress, dt: Array) -> Array:
    """Whether a step of length `dt` from the last point would be near the edge of stability."""
    y, t = end.point.state.companion, problem.time_in_span(end.point.time)
    size = jnp.maximum(norm(y, system.dtype), _LEAST_SIZE * (end.peak - end.peak_error))
    offset, slope = system.epsilon**0.5 * size, system.slope(problem, t, y)

    def dot(left: Arrays, right: Arrays) -> Array:
        return jnp.asarray(sum((a.conj() * b).real.sum() for a, b in zip(left, right)), t.dtype)

    def power_step(_: int, carry: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        v = [scaled(1 / norm(carry[0], system.dtype), x) for x in carry[0]]
        moved = system.slope(problem, t, added(y, [scaled(offset, x) for x in v]))
        image = [scaled(1 / offset, a - b) for a, b in zip(moved, slope)]
        return image, dot(v, image) / dot(v, v)

    random = np.random.default_rng(0)
    start = [jnp.asarray(np.asarray(random.uniform(-1, 1, a.shape), a.dtype)) for a in y]
    _, eigenvalue = lax.fori_loop(0, _POWER_ITERATIONS, power_step, (start, jnp.zeros_like(t)))
    return -eigenvalue * problem.direction * dt > _STIFF_SHARE * system.method.stability_interval
