"""Steps that follow a growing component, however far below `atol` it is.

A step that is long against such growth gets it wholly wrong, and ε with it. The tolerance does not
object while the component is small, but the relative error stays when it has become large.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, Case, at_least, at_most, scaled, select
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Point
from gee_jax._solver.core.tolerance import Tolerance, atols_of
from gee_jax._solver.monitors import growing_modes
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step, as_mild_limit
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# A step follows a growing component if Δt times the growth rate of its slope is at most this, or
# if its local error is under this share of its change.
_MOST_GROWTH, _RESOLVED = 0.6, 3e-5
# A component that starts without a slope is driven by others, and rises like a power of t, as along
# a chain of reactions. Its early errors are soon forgotten, so its limit has only this weight.
_DRIVEN_WEIGHT = 0.01
# Among more entries than this, some are always just past a turning point, which looks like growth.
# So entries that exceed this many times their `atol` are compared with the whole array's change.
_MANY_ENTRIES, _WELL_ABOVE_ATOL = 512, 10.0
# Rounding noise can pass for growth at any step length, so the limit forces at most this many
# steps. Growth that they leave unresolved is so fast that it reaches `atol` anyway.
_MOST_STEPS = 200
# A component has no correct digit once ε is this share of it.
NO_DIGITS = 0.1


class _State(NamedTuple):
    """What the monitor remembers.

    Attributes:
        weights: The factor on the limit of each entry of y.
        seed_is_unknown: Whether a component has grown from below `atol` with no correct digit.
    """

    weights: Arrays
    seed_is_unknown: Array


@dataclasses.dataclass(frozen=True)
class Growth(Monitor):
    """Limits steps by the growth of each component, and reports `SMALL_SEED`."""

    sees_rejections = True

    def init(self, system: SteppedSystem, problem: Problem[Tolerance], point: Point) -> _State:
        return _State([jnp.ones_like(y.real) for y in point.state.ys], jnp.array(False))

    def limit(
        self, system: SteppedSystem, problem: Problem[Tolerance], state: _State, step: Step
    ) -> Array:
        limit = _unresolved_growth(system, problem, step, state.weights)
        if system.method.implicit:
            limit = at_least(limit, growing_modes.limit(system, problem, step, state.weights))
        return as_mild_limit(problem, step.interval, limit)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        starts = (step.start.steps == 0) | step.jumps.state_just_jumped
        weights = [
            jnp.where(k == 0, _DRIVEN_WEIGHT, jnp.ones_like(k.real)) for k in step.trial.slope
        ]
        unknown = outcome.verdict.accept & _grows_without_digits(system, problem, step)
        return _State(select(starts, weights, state.weights), state.seed_is_unknown | unknown), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        blew_up = diagnosis.code == int(Code.LARGE_ERROR)
        blew_up |= run.has_code(Code.STEP_UNDERFLOW, Code.NOT_FINITE)
        evals = run.progress.attempts * growing_modes.evals_per_step(system, problem)
        diagnosis = diagnosis.with_evals(evals)
        return diagnosis.with_status((blew_up & state.seed_is_unknown, Code.SMALL_SEED))


def _unresolved_growth(
    system: SteppedSystem, problem: Problem[Tolerance], step: Step, weights: Arrays
) -> Array:
    """A limit that is above 1 if some component accelerates, and the step does not follow it."""
    trial, interval, refinement = step.trial, step.interval, problem.control.refinement
    strictness = refinement ** (1 - system.method.order) / _RESOLVED
    limits = []
    for i, (slope, weight) in enumerate(zip(trial.slope, weights)):
        growth = (trial.slope_change[i] / slope).real * (1 / _MOST_GROWTH)
        change = lax.abs(trial.change.ys[i])
        if change.size > _MANY_ENTRIES:
            atol = atols_of(system, problem.control)[i]
            is_large = lax.abs(trial.state.ys[i]) > _WELL_ABOVE_ATOL * atol
            change = jnp.where(is_large, change.max(), change)
        error = scaled(strictness, lax.abs(trial.local_error[i]) / change)
        limits.append(jnp.where((growth > 0) & (slope != 0), at_most(growth, error) * weight, 0))
    most = interval.size * (_MOST_STEPS / system.time_scale(problem, interval.end))
    return at_most(system.norm(limits), most) / refinement


def _grows_without_digits(system: SteppedSystem, problem: Problem[Tolerance], step: Step) -> Array:
    """Whether a component that is under `atol` and has no correct digit moves away from zero."""
    found, atols = jnp.array(False), atols_of(system, problem.control)
    for y, error, atol, slope in zip(*step.before, atols, step.trial.slope):
        size = lax.abs(y)
        lost = (size < scaled(problem.control.scale, atol)) & (lax.abs(error) > NO_DIGITS * size)
        found |= (lost & _moves_away(y + error, scaled(problem.direction, slope))).any()
    return found


def _moves_away(y: Array, slope: Array) -> Array:
    """Whether each entry's slope points away from zero. A product of the two could underflow."""
    if jnp.iscomplexobj(y):
        return (slope / y).real > 0
    return ((y > 0) & (slope > 0)) | ((y < 0) & (slope < 0))
