"""Steps that suit a derivative, as in CVODES' error control of sensitivities.

Where y is at rest its steps grow without bound, and the derivative through them is garbage. So a
solve that is differentiated carries a probe: the derivative of y along one fixed random direction
among the inputs in question. Its signal limits the steps as y's does. One direction serves for all,
since it has some share of each mode that any of them excites.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import (
    Array,
    Arrays,
    Tree,
    at_least,
    at_most,
    largest,
    scaled,
    zeros_like,
)
from gee_jax._solver.controllers.resolution import ROUGH_ERROR, swing_error
from gee_jax._solver.controllers.tolerance import Tolerance, relative_tolerance, shortest_step
from gee_jax._solver.problem import Direction, Interval, Problem
from gee_jax._solver.program import Program, is_differentiable, tangent
from gee_jax._solver.results import Sample
from gee_jax._solver.run import Probe, Run
from gee_jax._solver.steppers.protocol import Trial, signals_of
from gee_jax._solver.system import System

# A derivative is a little rougher than y. With this much more room it seldom limits a y in motion.
_SLACK = 4.0
# Under `GlobalTol`, the probe's ε is to be about this many tolerances.
_AIM = 1.0
# A component of the probe counts as at least this share of the largest.
_LEAST_SHARE = 1e-3
# A kink in f is a jump for the probe. It may not fail a solve, so it yields this near the floor.
_FLOOR = 1000
# A probe that has come to rest exactly would let unstable steps pass, which blow up the rounding of
# other directions. So each step shakes it by this share of its tolerance, or this many roundings.
_JITTER, _JITTER_ROUNDINGS = 0.03, 2
# Its tolerance is at least this many roundings, so that its signal stands clear of that noise.
_LEAST_ROUNDINGS = 16


def _pattern(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers of about 1, in random signs."""
    return random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)


def direction(problem: Problem[Any], perturbed: Problem[Any], limit: int) -> Direction:
    """For a whole batch: entries of about each perturbed input's size, or 1, in random signs."""
    random = np.random.default_rng(0)

    def along(x: Array, wanted: Any) -> Array | None:
        if not (wanted and jnp.issubdtype(x.dtype, jnp.inexact)):
            return None
        signs = _pattern(random, (1, *x.shape[1:]))
        return (
            jnp.maximum(abs(lax.stop_gradient(x)), 1) * signs.astype(jnp.finfo(x.dtype).dtype)
        ).astype(x.dtype)

    y0, params = map(along, problem.y0, perturbed.y0), map(along, problem.params, perturbed.params)
    return Direction(
        list(y0),
        list(params),
        jnp.ones(1, bool),
        jnp.ones(1, problem.t0.dtype),
        jnp.full(1, limit, jnp.int32),
        jnp.ones(1, problem.t0.dtype) if perturbed.impulses and perturbed.impulses.times else None,
    )


def can_probe(f: Program) -> bool:
    """False for a reverse rule that cannot itself be differentiated, as with a callback in it."""
    return "custom_vjp_call" not in f.primitives or is_differentiable(f)


def perturbing(
    system: System, problem: Problem[Any], function: Callable[..., Any], x: Tree, v: Tree
) -> tuple[Any, Any]:
    """`function(problem, x)`, and its derivative along `v` and the probe's parameters."""
    assert problem.probe is not None
    chosen = {i: each for i, each in enumerate(problem.probe.params) if each is not None}

    def with_params(inputs: tuple[Tree, dict[int, Array]]) -> Any:
        params = [inputs[1].get(i, p) for i, p in enumerate(problem.params)]
        return function(problem._replace(params=params), inputs[0])

    own = {i: problem.params[i] for i in chosen}
    reverse = [
        each for each in system.plan.programs.values() if "custom_vjp_call" in each.primitives
    ]
    return tangent([*reverse, system.plan.f][0], with_params, (x, own), (v, chosen))


def first_probe(system: System, problem: Problem[Any], state: Sample) -> Probe | None:
    """The probe at t0, if the problem has one."""
    if problem.probe is None:
        return None
    given = [zeros_like(y) if v is None else v for y, v in zip(problem.y0, problem.probe.y0)]
    along, zero = Sample(system.split(given), zeros_like(state.errors)), jnp.zeros((), system.dtype)
    start = partial(system.plan.stepper.start, system, interval=Interval(zero, zero, zero))
    _, moved = perturbing(system, problem, start, state, along)
    return Probe(moved.state, moved.reused, zero, zero)


def step(
    system: System, problem: Problem[Tolerance], run: Run[Any], interval: Interval
) -> tuple[Trial, Probe, Array]:
    """A trial without its interpolant, the probe after it, and the probe's error."""
    assert run.probe is not None

    def stepped(problem: Problem[Any], x: tuple[Sample, list[Arrays]]) -> Trial:
        return system.plan.stepper.step(system, problem, *x, interval).arrays

    x, v = (run.point.state, run.point.reused), (run.probe.state, run.probe.reused)
    trial, moved = perturbing(system, problem, stepped, x, v)
    return trial, *_measured(system, *lax.stop_gradient((problem, run.probe, moved, interval)))


def _measured(
    system: System, problem: Problem[Tolerance], probe: Probe, moved: Trial, interval: Interval
) -> tuple[Probe, Array]:
    assert problem.probe is not None
    sizes = [abs(y).astype(system.dtype) for y in probe.state.ys]
    # A probe that starts from zero has only its increment for a size, unless that has blown up.
    sizes = [
        at_least(size, at_most(abs(d), scaled(interval.size, abs(k) + abs(b))).astype(size.dtype))
        for size, d, k, b in zip(sizes, moved.increment, moved.slope, moved.bend)
    ]
    size, atol = largest(sizes, system.dtype), largest(problem.control.atol, system.dtype)
    rtol = relative_tolerance(problem.control, system.dtype)
    scale = _SLACK * problem.control.scale * problem.probe.scale
    scale = at_least(scale, _LEAST_ROUNDINGS * system.plan.resolution / rtol)
    allowed = [scale * (atol + rtol * at_least(x, _LEAST_SHARE * size)) for x in sizes]

    def weighed(parts: Arrays) -> Array:
        return system.norm([abs(x).astype(a.dtype) / a for x, a in zip(parts, allowed)])

    error = weighed(signals_of(moved, probe.state))
    if system.plan.stepper.signal_ignores_error:
        swing = swing_error(system, weighed, probe.state, moved)
        error = at_least(error, jnp.minimum(swing, ROUGH_ERROR))
    missed = system.norm(moved.state.errors) / (atol + rtol * size)
    random = np.random.default_rng(0)
    jitter = at_least(_JITTER_ROUNDINGS * system.plan.resolution / (scale * rtol), _JITTER)
    jittered = [
        y + (scaled(jitter, a) * np.asarray(_pattern(random, y.shape), a.dtype)).astype(y.dtype)
        for y, a in zip(moved.state.ys, allowed)
    ]
    state, worst = moved.state._replace(ys=jittered), at_least(probe.error, missed)
    # A derivative that is infinite by nature, as of a root at zero, has no steps that suit it.
    counts = problem.probe.active & jnp.isfinite(system.norm([*moved.slope, *probe.state.ys]))
    counts &= interval.size > _FLOOR * shortest_step(problem, interval.end)
    error = jnp.where(counts, jnp.nan_to_num(error, nan=jnp.inf), 0)
    return Probe(state, moved.reused, worst, at_least(probe.local, error)), error


def advised_scale(probe: Probe) -> Array:
    """The factor on the probe's tolerance that brings its ε to the aim, as that is proportional."""
    return jnp.where(probe.error > _AIM, probe.local * _AIM / probe.error, 1)


def spoilt_if_short(problem: Problem[Any], ended: Array, tree: Tree) -> Tree:
    """The tree, and its derivative, as NaN if the probe's steps fell short of where y's ended."""
    assert problem.probe is not None
    factor = jnp.where(ended | ~problem.probe.active, 1, jnp.nan)
    return jax.tree.map(lambda a: factor.astype(a.dtype) * a, tree)
