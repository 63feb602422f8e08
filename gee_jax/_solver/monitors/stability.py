"""Steps that are stable for y, and not only for y + ε.

An embedded estimate may read only stages of y + ε. A step can then be unstable for y alone, and the
only sign of that is a sudden large change of ε.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from gee_jax._arrays import Array, at_most
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import NO_DIGITS, Sample
from gee_jax._solver.core.tolerance import WeightedNorm
from gee_jax._solver.monitors.protocol import BAD_MISS, Monitor, Step
from gee_jax._solver.steppers.protocol import SteppedSystem, Trial

# In one step, ε may change by the tolerance plus this many times its own size. A stable step can at
# most flip its sign, which is a change of twice its size.
STABLE_CHANGE = 1.5


def instability(system: SteppedSystem, norm: WeightedNorm, before: Sample, trial: Trial) -> Array:
    """A limit that is above 1 if ε changes by more than it would in a stable step."""
    size = norm(before.errors)
    free: Array | int = 1
    if system.model.events and system.model.events.steady.any():
        # An ε that hovers at the tolerance would keep y from ever coming to rest.
        free = jnp.clip(NO_DIGITS * norm(trial.change.ys), system.epsilon**0.5, 1)
    allowed = free + STABLE_CHANGE * size
    if trial.mean_error is not None:
        # Some methods keep the sign of ε past the edge of stability, so that it only creeps up. But
        # its change over its mean is Δt·|λ|, which counts the more, the larger ε has become.
        within_edge = system.method.stability_interval * norm(trial.mean_error)
        allowed = at_most(allowed, free / (1 + size) + within_edge)
    return jnp.minimum((norm(trial.change.errors) / allowed) ** system.method.order, BAD_MISS)


@dataclasses.dataclass(frozen=True)
class Stability(Monitor):
    """Rejects a step in which ε changes too fast."""

    def limit(self, system: SteppedSystem, problem: Problem[Any], state: None, step: Step) -> Array:
        assert step.local_error.norm is not None
        return instability(system, step.local_error.norm, step.before, step.trial)
