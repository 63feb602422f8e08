"""Follows noise, seeds and grazes along a run, and compares them with the tolerance at outputs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays, Case, at_least, scaled, zeros_like
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece, Point, Sample
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors, in_tolerances
from gee_jax._solver.jumps.ending import ordering_doubt
from gee_jax._solver.monitors.diagnosis import Diagnosis, HiddenErrors, OutputErrors
from gee_jax._solver.monitors.hidden_errors import seeds
from gee_jax._solver.monitors.hidden_errors.grazing import near_events, none_approaching
from gee_jax._solver.monitors.hidden_errors.jumps import jump_doubt
from gee_jax._solver.monitors.hidden_errors.noise import (
    Noise,
    initial_noise,
    noise_after,
    perturbations,
)
from gee_jax._solver.monitors.hidden_errors.reversal import reversal_doubt
from gee_jax._solver.monitors.protocol import EndedRun, Outcome, OutputMonitor, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.switches import branches_on_state

# The smallest |y| within a step is bounded from its values at the ends of this many equal parts.
_PARTS = 4
# The errors of a ripple add up over steps. Without this factor, random ones reach 0.9 tolerances.
_RIPPLE_MARGIN = 2.0


class _State(NamedTuple):
    """The noise in y, the history of each part of y, and the findings of `HiddenErrors` so far.

    `approaching` is that of the last step's `NearEvents`. If the monitor `weighs_each_entry`,
    `half_step_errors` holds what is left of the largest error that a half step made in each.
    """

    noise: Noise
    histories: list[seeds.GrowthHistory]
    at_outputs: OutputErrors
    graze: Array
    lost: Array
    longest_step: Array
    half_step_error: Array | None
    approaching: Array | None
    half_step_errors: Arrays

    def with_output(self, *errors: Array) -> "_State":
        """The state after one more output, given the fields of its `OutputErrors`."""
        return self._replace(at_outputs=OutputErrors(*map(at_least, self.at_outputs, errors)))


def weighs_each_entry(system: SteppedSystem) -> bool:
    """Whether steps cross no kink, so that an implicit method's half steps show where f is rough.

    A ripple may then spoil an entry that passes near zero at an output, but only if that entry's
    own half steps erred. In a large network there is always some other entry near zero.
    """
    f, switches = system.model.f, system.model.switches
    # A step may miss two switches of a curved level that lie close together.
    lands_on_all = not branches_on_state(f) and (switches is None or switches.straight)
    is_smooth_in_steps = f.is_piecewise_smooth and lands_on_all
    return system.method.implicit and f.may_ripple and is_smooth_in_steps


@dataclasses.dataclass(frozen=True)
class HiddenErrorMonitor(OutputMonitor):
    """Finds the `HiddenErrors` of a run.

    Attributes:
        saves_steps, dense: Whether the end of each step is an output, and whether all of it is.
    """

    saves_steps: bool
    dense: bool

    def init(self, system: SteppedSystem, problem: Problem[Tolerance], point: Point) -> _State:
        y, zero = point.state.ys, jnp.zeros((), system.dtype)
        histories = list(map(seeds.initial_history, y))
        at_outputs = OutputErrors(zero, zero, zero)
        of_companion = zero if system.method.implicit else None
        noise, approaching = initial_noise(system, y), none_approaching(system)
        each = zeros_like(noise.amplitudes) if weighs_each_entry(system) and not self.dense else []
        findings = (at_outputs, zero, zero, zero, of_companion)
        return _State(noise, histories, *findings, approaching, each)

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        piece, noise = outcome.piece, noise_after(system, problem, state.noise, step)
        sizes = [at_least(abs(a), abs(b)) for a, b in zip(step.before.ys, piece.after.ys)]
        errors = list(map(abs, piece.after.errors))
        allowed = allowed_errors(system, problem.control, sizes)
        histories = list(map(seeds.history_after, state.histories, sizes, errors, allowed))
        lost = [jnp.where(each.is_lost, error, 0) for each, error in zip(histories, errors)]
        given = allowed_errors(system, problem.control.as_given(), sizes)
        state = state._replace(
            noise=noise,
            histories=histories,
            lost=at_least(state.lost, in_tolerances(system, lost, given)),
            longest_step=at_least(state.longest_step, step.interval.size),
        )
        if halves := step.trial.half_steps:
            assert step.local_error.norm and state.half_step_error is not None
            largest = at_least(*map(step.local_error.norm, halves.local_errors))
            each = _half_step_errors_after(state.half_step_errors, step)
            largest = at_least(largest, state.half_step_error)
            state = state._replace(half_step_error=largest, half_step_errors=each)
        if self.dense:
            state = _after_output_of_y(system, problem, state, *_extremes(system, piece))
        if self.saves_steps:
            state = self.at_output(system, problem, state, piece.end, piece.after)
        if search := outcome.landing.search:
            near = near_events(system, problem, noise, step.trial, piece, search, state.approaching)
            zero = jnp.zeros_like(near.noise)
            state = state.with_output(zero, near.noise, zero)
            graze = at_least(near.graze, reversal_doubt(system, problem, noise, step, outcome))
            graze = at_least(state.graze, graze)
            state = state._replace(graze=graze, approaching=near.approaching)
        if system.model.has_jumps:
            doubt = jump_doubt(system, problem, noise, step, outcome)
            state = state._replace(graze=at_least(state.graze, doubt))
        return state, []

    def at_output(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        time: Array,
        sample: Sample,
    ) -> _State:
        if not system.model.save_fn:
            sizes = [abs(y) for y in sample.ys]
            return _after_output_of_y(system, problem, state, sizes, zeros_like(sizes))
        (rtol, atol), zero = problem.control.loosest(system.dtype), jnp.zeros((), system.dtype)
        for shift in perturbations(state.noise, sample.ys):
            saved = system.observe(problem, time, Sample(sample.ys, shift))
            noises = [abs(change) + system.epsilon * abs(y) for y, change in zip(*saved)]
            allowed = [atol + rtol * abs(y) for y in saved.ys]
            state = state.with_output(zero, in_tolerances(system, noises, allowed), zero + 1)
        return state

    def at_outputs(self, state: _State, several: _State) -> _State:
        return state.with_output(*(errors.max() for errors in several.at_outputs))

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        end = run.progress
        state = self.at_output(system, problem, state, end.point.time, end.point.state)
        found = HiddenErrors(
            at_outputs=state.at_outputs,
            graze=at_least(state.graze, ordering_doubt(system, problem, end, run.jumps)),
            lost=state.lost,
            seeds=[history.seed for history in state.histories],
            longest_step=state.longest_step,
            half_step_error=state.half_step_error,
        )
        return diagnosis._replace(hidden_errors=found)


def _half_step_errors_after(errors: Arrays, step: Step) -> Arrays:
    """Those after one more step. An error fades where y decays: its size and speed both fall."""
    trial, found = step.trial, []
    assert trial.half_steps is not None
    for i, old in enumerate(errors):
        size = abs(trial.state.ys[i]) / abs(step.before.ys[i])
        speed = abs(trial.slope[i] + trial.slope_change[i]) / abs(trial.slope[i])
        kept = jnp.where((size < 1) & (speed < 1), at_least(size, speed) * old, old)
        first, second = (abs(half[i]) for half in trial.half_steps.local_errors)
        found.append(at_least(kept, at_least(first, second)))
    return found


def _after_output_of_y(
    system: SteppedSystem, problem: Problem[Tolerance], state: _State, sizes: Arrays, errors: Arrays
) -> _State:
    """The state after an output of y itself, where y and ε have these sizes."""
    tolerance = problem.control.as_given()
    allowed = allowed_errors(system, tolerance, sizes)
    of_steps = allowed_errors(system, tolerance, state.noise.amplitudes)
    if state.half_step_errors:
        assert state.half_step_error is not None
        # The steps count as held to the tolerance at which the worst of them would have erred so.
        per_error = _RIPPLE_MARGIN / (
            problem.control.scale * at_least(state.half_step_error, system.epsilon)
        )
        of_steps = [
            at_least(scaled(per_error, x), own) for x, own in zip(state.half_step_errors, allowed)
        ]
    return state.with_output(
        *(in_tolerances(system, x, allowed) for x in (errors, state.noise.bounds, of_steps))
    )


def _extremes(system: SteppedSystem, piece: Piece) -> tuple[Arrays, Arrays]:
    """Bounds on the smallest |y| and the largest |ε| of each entry over a step."""
    # The ε of an implicit method has a curve of its own on each half of the step.
    fractions = np.linspace(0, 1, _PARTS * (1 + system.method.implicit) + 1, dtype=system.dtype)
    states = [system.stepper.interpolate(piece, jnp.asarray(x)) for x in fractions]
    ys, errors = jax.tree.map(lambda *samples: jnp.stack(samples), *states)

    def distance_from_chords(samples: Array) -> Array:
        return abs(samples[2:] - 2 * samples[1:-1] + samples[:-2]).max(axis=0) / 4

    def smallest(samples: Array) -> Array:
        on_chords = abs(samples[1:]) + abs(samples[:-1]) - abs(samples[1:] - samples[:-1])
        return jnp.maximum(on_chords.min(axis=0) / 2 - distance_from_chords(samples), 0)

    return list(map(smallest, ys)), [abs(e).max(axis=0) + distance_from_chords(e) for e in errors]
