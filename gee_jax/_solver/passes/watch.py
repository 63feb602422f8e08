"""What `GlobalTol` notes along a pass, because the outputs and ε do not show it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._solver.arrays import Array, Arrays, added, at_least, largest, scaled, zeros_like
from gee_jax._solver.controllers.tolerance import Tolerance, allowances, in_tolerances
from gee_jax._solver.events.search import Found
from gee_jax._solver.passes import rounding, seeds
from gee_jax._solver.passes.protocol import Step
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Sample
from gee_jax._solver.system import System

# The smallest |y| within a step is bounded from this many equal parts of it.
_PARTS = 4
# An event function's rate at its root may be this much less than over the bracket around it.
_RATE_MARGIN = 4.0
# Steps keep their signal well under this share of an event function, unless they are too short to
# be limited. Such a step may err by this many signals.
_UNRESOLVED, _ROUGH_MARGIN = 1e-3, 5.0


class Exposure(NamedTuple):
    """The largest of three things over the outputs, each over the tolerance there.

    Attributes:
        error: ε. It is needed only for dense output, since the others keep their own.
        noise: The rounding that ε misses.
        local: The tolerance of the steps nearby, which is larger where y passes through zero.
    """

    error: Array
    noise: Array
    local: Array


class Watch(NamedTuple):
    """`graze` is the largest error of an event function over its clearance from zero.

    Where one comes to rest at zero, it is the error of a step in time, over the tolerance.
    """

    noise: list[rounding.Noise]
    drift: Array
    seeds: list[seeds.Seed]
    exposure: Exposure
    graze: Array


def first_watch(system: System, y: Arrays) -> Watch:
    """Before the first step."""
    zero = jnp.zeros((), system.dtype)
    noises, exposure = list(map(rounding.first_noise, y)), Exposure(zero, zero, zero)
    return Watch(noises, zero, list(map(seeds.first_seed, y)), exposure, zero)


def watched(system: System, problem: Problem[Tolerance], watch: Watch, step: Step) -> Watch:
    """The watch after an accepted step."""
    piece, trial = step.piece, step.trial
    drift = rounding.drifted(system, piece, trial.slope, watch.drift)
    noises = [
        rounding.stepped(system, problem, piece, step.at_switch, drift, *each)
        for each in zip(watch.noise, piece.after.ys, trial.slope, trial.bend)
    ]
    allowed = allowances(system, problem.control, [abs(y) for y in piece.before.ys])
    followed = [
        seeds.stepped(problem, piece, *each)
        for each in zip(watch.seeds, *piece.before, trial.slope, noises, allowed)
    ]
    watch = watch._replace(noise=noises, drift=drift, seeds=followed)
    if system.plan.dense:
        watch = _exposed_state(system, problem, watch, *_extremes(system, step))
    if system.plan.save_steps:
        watch = exposed(system, problem, watch, piece.end, piece.after)
    return _near_events(system, problem, watch, step, step.found) if step.found else watch


def _extremes(system: System, step: Step) -> tuple[Arrays, Arrays]:
    """Bounds on each smallest |y| and largest |ε| over a step, from chords and how they bend."""
    # An ε that bulges has a curve of its own on each half.
    fractions = np.linspace(0, 1, _PARTS * (2 if step.trial.bulge else 1) + 1, dtype=system.dtype)
    states = [system.plan.stepper.interpolate(step.piece, jnp.asarray(x)) for x in fractions]
    ys, errors = jax.tree.map(lambda *samples: jnp.stack(samples), *states)

    def sag(samples: Array) -> Array:
        return abs(samples[2:] - 2 * samples[1:-1] + samples[:-2]).max(axis=0) / 4

    def smallest(samples: Array) -> Array:
        nearest = abs(samples[1:]) + abs(samples[:-1]) - abs(samples[1:] - samples[:-1])
        return jnp.maximum(nearest.min(axis=0) / 2 - sag(samples), 0)

    return list(map(smallest, ys)), [abs(each).max(axis=0) + sag(each) for each in errors]


def _users(problem: Problem[Tolerance]) -> Tolerance:
    control = problem.control
    return control._replace(scale=jnp.ones_like(control.scale), seed_atol=None)


def _raised(watch: Watch, *new: Array) -> Watch:
    return watch._replace(exposure=Exposure(*map(at_least, watch.exposure, new)))


def _exposed_state(
    system: System, problem: Problem[Tolerance], watch: Watch, sizes: Arrays, errors: Arrays
) -> Watch:
    allowed = allowances(system, _users(problem), sizes)
    local = allowances(system, _users(problem), [noise.envelope for noise in watch.noise])
    noises = [noise.bound for noise in watch.noise]
    return _raised(watch, *(in_tolerances(system, x, allowed) for x in (errors, noises, local)))


def exposed(
    system: System, problem: Problem[Tolerance], watch: Watch, elapsed: Array, state: Sample
) -> Watch:
    """The watch after an output within the last step."""
    if not system.plan.save_fn:
        sizes = [abs(y) for y in state.ys]
        return _exposed_state(system, problem, watch, sizes, zeros_like(sizes))
    rtol, atol = (largest(x, system.dtype) for x in (problem.control.rtol, problem.control.atol))
    zero = jnp.zeros((), system.dtype)
    for shift in _noisy(watch, state.ys):
        saved = system.observe(problem, elapsed, Sample(state.ys, shift))
        noises = [abs(e) + system.plan.resolution * abs(y) for y, e in zip(*saved)]
        allowed = [atol + rtol * abs(y) for y in saved.ys]
        watch = _raised(watch, zero, in_tolerances(system, noises, allowed), zero + 1)
    return watch


def most_exposed(watch: Watch, several: Watch) -> Watch:
    """The watch after several outputs, given the watch after each."""
    return _raised(watch, *(x.max() for x in several.exposure))


def _noisy(watch: Watch, y: Arrays) -> list[Arrays]:
    """The noise in two patterns of signs, lest one of them cancel in a function of y."""
    bounds = [noise.bound.astype(part.dtype) for noise, part in zip(watch.noise, y)]
    counts = np.cumsum([0, *(part.size for part in y)])
    signs = [(-1.0) ** (n + np.arange(a.size).reshape(a.shape)) for n, a in zip(counts, y)]
    return [bounds, [bound * np.asarray(s, bound.dtype) for bound, s in zip(bounds, signs)]]


def _near_events(
    system: System, problem: Problem[Tolerance], watch: Watch, step: Step, found: Found
) -> Watch:
    """How sure each near miss is, and how far noise moves a crossing."""
    (y, errors), end, length = step.piece.after, step.piece.end, step.piece.end - step.piece.start
    plain = system.gaps(problem, end, y)

    def moved(shift: Arrays) -> Array:
        return abs(system.gaps(problem, end, added(y, shift)) - plain)

    # The signal counts beside ε, which may be passing through zero just here.
    noise = jnp.maximum(*map(moved, _noisy(watch, y)))
    ratios = (moved(errors) + moved(step.trial.signal) + noise) / found.clearance
    timed = ~system.plan.for_each_gap("steady")
    ratios = jnp.where(found.clearance == 0, jnp.inf, jnp.nan_to_num(ratios))
    graze, noise = largest([jnp.where(timed, ratios, 0)], system.dtype), jnp.where(timed, noise, 0)
    delay = _RATE_MARGIN * length * largest([jnp.nan_to_num(noise / found.rates)], system.dtype)
    rtol, atol = (largest(x, system.dtype) for x in (problem.control.rtol, problem.control.atol))
    drift = [scaled(delay, abs(k)) for k in step.trial.slope]
    there = system.plan.stepper.interpolate(step.piece, found.lookout.low).ys
    allowed = allowances(system, _users(problem), [abs(part) for part in there])
    # As a function comes to rest at zero, steps lose their order, and ε misses their error in time.
    before, signal = (
        system.gaps(problem, step.piece.start, step.piece.before.ys),
        moved(step.trial.signal),
    )
    rough = (signal > _UNRESOLVED * abs(before)) & (abs(plain) < abs(before)) & timed
    shares = jnp.where(rough, jnp.minimum(_ROUGH_MARGIN * signal / abs(plain - before), 1), 0)
    graze = at_least(graze, length * largest([shares], system.dtype) / (atol + rtol * end))
    late = jnp.maximum(delay / (atol + rtol * end), in_tolerances(system, drift, allowed))
    watch = watch._replace(graze=at_least(watch.graze, graze))
    return _raised(watch, 0 * end, late, 0 * end)
