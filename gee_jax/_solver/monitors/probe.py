"""Steps that suit a derivative, as in CVODES' error control of sensitivities.

Where y is at rest its steps grow without bound, and the derivative through them is useless. So a
solve that is differentiated carries a probe: the derivative of y along one fixed random direction
among the inputs in question. The probe's local error limits the steps as y's does. One direction
serves for all, since it has some share of each mode that any of them excites.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import (
    Array,
    Arrays,
    Case,
    Tree,
    added,
    at_least,
    at_most,
    largest,
    scaled,
    select,
    zeros_like,
)
from gee_jax._solver.core.problem import Interval, ProbeDirection, Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS, TYPICAL_ROUNDINGS
from gee_jax._solver.core.state import Point, Sample
from gee_jax._solver.core.tolerance import Tolerance, shortest_step
from gee_jax._solver.jumps.landing import jump_at_fixed_time
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, Step
from gee_jax._solver.monitors.stability import instability
from gee_jax._solver.steppers.protocol import Start, SteppedSystem, Trial, largest_local_errors
from gee_jax._tracing.program import Program, is_differentiable, tangent

# A derivative is a little rougher than y. With this much more room it seldom limits a y in motion.
_SLACK = 4.0
# A component of the probe counts as at least this share of the largest.
_LEAST_SHARE = 1e-3
# A kink in f is a jump for the probe. That must not fail a solve, so the probe sets no limit within
# this factor of the shortest step.
_NEAR_SHORTEST = 1000
# A probe that has come to rest exactly would let unstable steps pass, which blow up the rounding of
# other directions. So each step perturbs it by this share of its rtol, or by a few roundings. Each
# entry is perturbed by its own size, since a tiny one may act strongly on the others.
# An implicit step is always stable, and the perturbation would break its algebraic equations.
_JITTER = 0.03


class _State(NamedTuple):
    """The probe.

    Attributes:
        derivative: The derivative of what the next step starts with.
        global_error: The probe's largest ε so far, in the user's tolerances.
        local_error: Its largest local error so far, in its own tolerances.
    """

    derivative: Start
    global_error: Array
    local_error: Array


class _Advanced(NamedTuple):
    """The probe at the end of a step, and its local error in that step."""

    probe: _State
    error: Array


def can_probe(f: Program) -> bool:
    """False for a reverse rule that cannot itself be differentiated, as with a callback in it."""
    return "custom_vjp_call" not in f.primitives or is_differentiable(f)


def random_direction(problem: Problem[Any], perturbed: Problem[Any]) -> ProbeDirection:
    """For a whole batch: tangents of about each perturbed input's size, or 1, in random signs."""
    random, one = np.random.default_rng(0), jnp.ones(1, problem.t0.dtype)

    def tangent_of(x: Array, is_perturbed: Any) -> Array | None:
        if not (is_perturbed and jnp.issubdtype(x.dtype, jnp.inexact)):
            return None
        pattern = _random_pattern(random, (1, *x.shape[1:])).astype(jnp.finfo(x.dtype).dtype)
        return (jnp.maximum(abs(lax.stop_gradient(x)), 1) * pattern).astype(x.dtype)

    return ProbeDirection(
        y0=list(map(tangent_of, problem.y0, perturbed.y0)),
        params=list(map(tangent_of, problem.params, perturbed.params)),
        impulse_delay=one if perturbed.impulses and perturbed.impulses.times else None,
        active=jnp.ones(1, bool),
        scale=one,
    )


@dataclasses.dataclass(frozen=True)
class Probe(Monitor):
    """Carries the derivative along `problem.probe`, and limits the steps by its local error."""

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> _State:
        assert problem.probe is not None
        state, zero = system.initial_state(problem), jnp.zeros((), system.dtype)
        of_y0 = [zeros_like(y) if v is None else v for y, v in zip(problem.y0, problem.probe.y0)]
        direction = Sample(system.split(of_y0), zeros_like(state.errors))
        start = partial(system.stepper.start, system, interval=Interval(zero, zero, zero))
        return _State(_differentiate(system, problem, start, state, direction)[1], zero, zero)

    def prepare(
        self,
        system: SteppedSystem,
        problem: Problem[Tolerance],
        state: _State,
        point: Point,
        interval: Interval,
    ) -> tuple[_Advanced, Trial]:
        def step(problem: Problem[Any], start: Start) -> Trial:
            return system.stepper.step(system, problem, start, interval)[0]

        start = Start(point.state, point.reused)
        trial, derivative = _differentiate(system, problem, step, start, state.derivative)
        return _measure(system, *lax.stop_gradient((problem, state, derivative, interval))), trial

    def limit(
        self, system: SteppedSystem, problem: Problem[Any], state: _Advanced, step: Step
    ) -> Array:
        return state.error

    def update(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _Advanced,
        step: Step,
        outcome: Outcome,
    ) -> tuple[_State, list[Case]]:
        probe, jump = state.probe, outcome.landing.jump
        if jump is None or not (system.model.has_resets_or_impulses or problem.mass):
            return probe, []
        before = probe.derivative.state
        through_jump = partial(_through_jump, system, problem, before, step, outcome)
        after = select(jump.any, system.if_any(jump.any, through_jump, before), before)
        return probe._replace(derivative=probe.derivative._replace(state=after)), []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: _State,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        """The probe's global error is about proportional to its local error."""
        # Under `GlobalTol`, the probe's ε is to be about one tolerance.
        scale = state.local_error / state.global_error
        return diagnosis._replace(probe_scale=jnp.where(state.global_error > 1, scale, 1))


def _random_pattern(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers of about 1, in random signs."""
    return random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)


def _differentiate(
    system: SteppedSystem, problem: Problem[Any], function: Callable[..., Any], x: Tree, v: Tree
) -> tuple[Any, Any]:
    """`function(problem, x)`, and its derivative along `v` and the probe's parameters."""
    assert problem.probe is not None
    tangents = {i: each for i, each in enumerate(problem.probe.params) if each is not None}

    def with_params(inputs: tuple[Tree, dict[int, Array]]) -> Any:
        params = [inputs[1].get(i, param) for i, param in enumerate(problem.params)]
        return function(problem._replace(params=params), inputs[0])

    # A reverse rule in any of the user's functions decides how `tangent` must differentiate.
    programs = system.model.programs.values()
    program = next((p for p in programs if "custom_vjp_call" in p.primitives), system.model.f)
    params = {i: problem.params[i] for i in tangents}
    return tangent(program, with_params, (x, params), (v, tangents))


def _measure(
    system: SteppedSystem,
    problem: Problem[Tolerance],
    probe: _State,
    trial: Trial,
    interval: Interval,
) -> _Advanced:
    """Measure the probe's step. Here `trial` is the derivative of y's trial."""
    assert problem.probe is not None
    tolerance, before = problem.control, probe.derivative.state
    # A probe that starts from zero has only its change for a size, unless that has blown up.
    sizes = []
    for y, change, k, dk in zip(before.ys, trial.change.ys, trial.slope, trial.slope_change):
        believable = at_most(abs(change), scaled(interval.size, abs(k) + abs(dk)))
        sizes.append(at_least(abs(y).astype(system.dtype), believable.astype(system.dtype)))
    size, atol = largest(sizes, system.dtype), largest(tolerance.atol, system.dtype)
    rtol = tolerance.relative(system.dtype)
    scale = _SLACK * tolerance.scale * problem.probe.scale
    # The probe's local error must stand clear of its jitter.
    scale = at_least(scale, NOISE_ROUNDINGS * system.epsilon / rtol)
    allowed = [scale * (atol + rtol * at_least(x, _LEAST_SHARE * size)) for x in sizes]

    def weighted_norm(parts: Arrays) -> Array:
        return system.norm([abs(x).astype(a.dtype) / a for x, a in zip(parts, allowed)])

    error = weighted_norm(largest_local_errors(trial, before))
    if system.method.embedded:
        error = at_least(error, instability(system, weighted_norm, before, trial))
    # A derivative that is infinite by nature, as of a root at zero, has no steps that suit it.
    counts = problem.probe.active & jnp.isfinite(system.norm([*trial.slope, *before.ys]))
    counts &= interval.size > _NEAR_SHORTEST * shortest_step(problem, interval.end)
    error = jnp.where(counts, jnp.nan_to_num(error, nan=jnp.inf), 0)

    after = trial.state
    if not system.method.implicit:
        jitter = at_least(_JITTER * scale * rtol, TYPICAL_ROUNDINGS * system.epsilon)
        # Fused with the step, this makes a GPU spill more registers.
        after, jitter = system.lanes.after(after, jitter)
        after = after._replace(ys=_jittered(system, after.ys, jitter))
    global_error = system.norm(trial.state.errors) / (atol + rtol * size)
    largest_errors = at_least(probe.global_error, global_error), at_least(probe.local_error, error)
    return _Advanced(_State(Start(after, trial.reused), *largest_errors), error)


def _jittered(system: SteppedSystem, ys: Arrays, share: Array) -> Arrays:
    """The pattern is drawn for whole leaves, so that it is the same on every back end."""
    random = np.random.default_rng(0)
    leaves = [np.asarray(_random_pattern(random, leaf.shape)) for leaf in system.model.state]
    return [
        y * (1 + share * np.asarray(pattern, share.dtype)).astype(y.dtype)
        for y, pattern in zip(ys, system.split(leaves))  # type: ignore[arg-type]
    ]


def _through_jump(
    system: SteppedSystem, problem: Problem[Any], probe: Sample, step: Step, outcome: Outcome
) -> Sample:
    """The probe after a jump. It only has to excite y's modes, so a crossing may stay in place."""
    landing, end = (
        outcome.landing,
        Point(step.interval.end, step.trial.state, step.trial.reused, None),
    )
    assert problem.probe is not None and landing.jump is not None

    def jumped(problem: Problem[Any], state: Sample) -> Sample:
        return jump_at_fixed_time(
            system, problem, step.jumps, landing, step.interval, end._replace(state=state)
        )

    def delayed(probe: Sample) -> Sample:
        """A later impulse leaves y behind by the change that the impulse makes in the slope."""
        assert problem.probe is not None and landing.jump is not None
        if problem.probe.impulse_delay is None:
            return probe
        t = problem.time_in_span(end.time)
        old, new = (system.slope(problem, t, point.state.ys) for point in (end, landing.point))
        delay = jnp.where(landing.jump.impulse, problem.probe.impulse_delay, 0)
        return probe._replace(ys=added(probe.ys, [scaled(delay, a - b) for a, b in zip(old, new)]))

    # The jump brings the probe back to the algebraic equations. No step could be short enough for
    # one that misses them.
    through = partial(_differentiate, system, problem, jumped, end.state)
    probe = through(delayed(probe))[1] if problem.mass else delayed(through(probe)[1])
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), probe)
