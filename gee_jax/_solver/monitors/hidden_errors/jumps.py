"""How sure it is that the exact solution takes the same jumps as y, and in the same order."""

from functools import partial

import jax.numpy as jnp

from gee_jax._arrays import Array, Arrays, added, largest, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.events.resets import fired_at, reset, reset_inputs
from gee_jax._solver.jumps.events.roots import Root
from gee_jax._solver.jumps.events.values import evaluate_events
from gee_jax._solver.jumps.impulses import after_impulse, impulse_number, impulse_time
from gee_jax._solver.monitors.hidden_errors.instants import at_fixed_time, at_root
from gee_jax._solver.monitors.hidden_errors.noise import Noise
from gee_jax._solver.monitors.hidden_errors.ordering import IMPULSE, landing_doubt, order_doubt
from gee_jax._solver.monitors.hidden_errors.thresholds import threshold_doubt
from gee_jax._solver.monitors.protocol import Outcome, Step
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.switches import discontinuities


def jump_doubt(
    system: SteppedSystem, problem: Problem[Tolerance], noise: Noise, step: Step, outcome: Outcome
) -> Array:
    """About 1 or more if the exact solution may jump otherwise than y has in an accepted step."""
    jump, model, zero = outcome.landing.jump, system.model, jnp.zeros((), system.dtype)
    if jump is None:
        return zero
    doubts, given = [zero], (system, problem, noise, step, outcome)
    if jump.root and system.events.reset and (model.reset_levels or model.has_ties):
        found = system.if_any(jump.root.happened, partial(_at_event, *given, jump.root), zero)
        doubts.append(jnp.where(jump.root.happened, found, 0))
    impulse_levels = model.impulse and discontinuities(model.impulse, len(model.state))
    if impulse_levels or (model.events and (model.impulse or model.state_jumps_with_f)):
        due = impulse_time(problem, step.jumps.next_impulse) <= outcome.piece.end
        due = outcome.accepted & ~step.jumps.event_is_pending & (due | jump.switch | jump.stop)
        doubts.append(jnp.where(due, system.if_any(due, partial(_at_step_end, *given), zero), 0))
    return largest((jnp.nan_to_num(x, posinf=jnp.inf) for x in doubts), system.dtype)


def _at_event(
    system: SteppedSystem,
    problem: Problem[Tolerance],
    noise: Noise,
    step: Step,
    outcome: Outcome,
    root: Root,
) -> Array:
    landing, model = outcome.landing, system.model
    assert landing.jump is not None
    instant, fired = (
        at_root(system, problem, outcome.piece, root, step.trial, noise),
        fired_at(system, root),
    )
    resets, doubts = landing.jump.crossing & fired.any(), []
    if model.has_ties:
        doubts.append(order_doubt(system, problem, step.jumps, instant, root.which, root.happened))
        time, (y, errors), reused, _ = landing.point
        slope = reused[0] if reused else system.slope(problem, problem.time_in_span(time), y)
        # ε is for a fixed time, and the event's own error in time does not bear on the sides.
        errors = added(errors, [scaled(problem.direction * instant.error[0], k) for k in slope])
        new = at_fixed_time(time, y, errors, step.trial, noise)
        doubts.append(jnp.where(resets, landing_doubt(system, problem, instant, new, fired), 0))
    if switches := model.reset_levels:
        extras = reset_inputs(system, [], fired)

        def after(time: Array, y: Arrays) -> Arrays:
            return reset(system, problem, time, y, fired)

        events = partial(evaluate_events, system, problem)
        found = threshold_doubt(system, problem, instant, after, switches, extras, events)
        doubts.append(jnp.where(resets, found, 0))
    return largest(doubts, system.dtype)


def _at_step_end(
    system: SteppedSystem, problem: Problem[Tolerance], noise: Noise, step: Step, outcome: Outcome
) -> Array:
    piece, landing, model, impulse = (
        outcome.piece,
        outcome.landing,
        system.model,
        step.jumps.next_impulse,
    )
    assert landing.jump is not None
    instant, doubts = at_fixed_time(piece.end, *piece.after, step.trial, noise), []
    if model.events:
        new = at_fixed_time(piece.end, *landing.point.state, step.trial, noise)
        found = landing_doubt(system, problem, instant, new, jnp.array(False))
        doubts.append(jnp.where(landing.jump.any & ~landing.jump.crossing, found, 0))
    if model.events and impulse:
        due = impulse.time <= piece.end
        doubts.append(order_doubt(system, problem, step.jumps, instant, jnp.int32(IMPULSE), due))
    if impulse and model.impulse and (switches := discontinuities(model.impulse, len(model.state))):

        def after(time: Array, y: Arrays) -> Arrays:
            return after_impulse(system, impulse, problem, time, y)

        found = threshold_doubt(
            system, problem, instant, after, switches, [impulse_number(problem, impulse)]
        )
        doubts.append(jnp.where(landing.jump.impulse, found, 0))
    return largest(doubts, system.dtype)
