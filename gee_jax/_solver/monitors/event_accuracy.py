"""Steps that are accurate against an event function's distance from zero, however small that is.

Motion far below `atol` can decide whether an event occurs, as when a ball bounces ever lower.
"""

import dataclasses

import jax.numpy as jnp

from gee_jax._arrays import Array, added, at_most, largest
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.events.values import evaluate_events, is_on_zero
from gee_jax._solver.monitors.protocol import Monitor, Step, as_mild_limit
from gee_jax._solver.steppers.protocol import SteppedSystem

# An event function's local error may be this many relative tolerances of its size over the step,
# which holds the event's time about as `rtol` holds y. It is never more than this share.
_TOLERANCES, _LOOSEST_SHARE = 10.0, 1e-4
# For a steady state only the size of f matters, and only to this share.
_STEADY_SHARE = 1e-2
# Rounding noise can look like an error at any step length, so the limit forces at most this many.
_MOST_STEPS = 10_000


@dataclasses.dataclass(frozen=True)
class EventAccuracy(Monitor):
    """Rejects a step whose local error moves an event function by too large a share of it."""

    def limit(
        self, system: SteppedSystem, problem: Problem[Tolerance], state: None, step: Step
    ) -> Array:
        tolerance, interval, y = problem.control, step.interval, step.trial.state.ys
        before = step.jumps.event_functions
        after = evaluate_events(system, problem, interval.end, y)
        perturbed = evaluate_events(system, problem, interval.end, added(y, step.trial.local_error))
        share = at_most(
            _TOLERANCES * (tolerance.scale * tolerance.relative(system.dtype)),
            _LOOSEST_SHARE * tolerance.refinement**system.method.order,
        )
        share = jnp.where(system.events.steady, _STEADY_SHARE, share)
        errors = abs(perturbed - after) / (share * jnp.maximum(abs(before), abs(after)))
        error = largest([jnp.where(~is_on_zero(before) & (errors > 0), errors, 0)], system.dtype)
        most = interval.size * (_MOST_STEPS / system.time_scale(problem, interval.end))
        return as_mild_limit(problem, interval, at_most(error, most))
