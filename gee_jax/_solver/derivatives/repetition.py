"""The two solves behind a derivative.

The first solve gives the results, and makes the decisions that have no derivative, such as how
tight the last pass of `GlobalTol` is. The second repeats that pass alone, and is differentiated.
Its steps may be shorter, since the probe limits them too; see `monitors/probe.py`.

All functions here work on a whole batch, except for `nan_unless_ended`.
"""

import dataclasses
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array, Tree
from gee_jax._solver.controllers.adaptive import Adaptive, Repeated
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import AMPLIFIED_ROUNDINGS
from gee_jax._solver.monitors.coincidences import Coincidences
from gee_jax._solver.monitors.probe import Probe, can_probe, random_direction
from gee_jax._solver.monitors.protocol import Monitor
from gee_jax._solver.monitors.unlocated_jumps import UnlocatedJumps
from gee_jax._solver.output.results import Outputs
from gee_jax._solver.plan import Plan
from gee_jax._status import Code
from gee_jax._tracing.switches import unlocated_switches

# A derivative may take this many times `max_steps`, and at least this many steps. `max_steps` may
# suit a y that is at rest, but not its derivative.
_MORE_STEPS, _FEWEST_STEPS = 4, 100_000
# A second derivative through a crossing reads the curvature of the interpolant, which for the stiff
# method has two orders less than its values. This share of the tolerance doubles the steps.
_CURVATURE_SHARE = 0.01
# A jump that moves stretches the step beside it, whose local error then changes by its order over
# its length. The probe does not see that, and one stiff step may use up most of the tolerance.
_MOVING_JUMP_SHARE = 0.05


def with_moving_switches(plan: Plan, perturbed: Problem[Any]) -> Plan:
    """The plan, told of the perturbed parameters if they move any of f's switches."""
    params = plan.model.differentiated | {i for i, flag in enumerate(perturbed.params) if flag}
    if plan.saving.slots:
        # Every further derivative repeats these steps, and cannot add those that pass tied switches
        # one by one. So they are taken now, for whatever it may move.
        params = frozenset(range(len(perturbed.params)))
    if not plan.model.switches_moved_by(params).any():
        return plan
    return dataclasses.replace(plan, model=dataclasses.replace(plan.model, differentiated=params))


def with_probe(plan: Plan, problem: Problem[Any], perturbed: Problem[Any]) -> Problem[Any]:
    """The problem with a direction for the probe, if the derivative needs steps of its own."""
    inputs = [
        *perturbed.y0,
        *perturbed.params,
        *(perturbed.mass or ()),
        *(perturbed.impulses or ()),
    ]
    needed = plan.controller == Adaptive() and any(inputs) and can_probe(plan.model.f)
    if problem.probe or not needed:
        return problem
    return problem._replace(probe=random_direction(problem, perturbed))


def first_solve(
    plan: Plan, given: Problem[Any], probed: Problem[Any], perturbed: Problem[Any]
) -> tuple[Plan, Problem[Any]]:
    """The solve that gives the results."""
    # It needs the probe only to learn how tight the probe must be, or if its steps are outputs.
    problem = probed if plan.verified or plan.saving.slots else given
    monitors: list[Monitor] = [Probe()] if problem.probe else []
    # If steps do not land on switches in time, a parameter that moves one loses its term too.
    params = frozenset(
        i for i, flag in enumerate(perturbed.params) if flag and not plan.model.switches
    )
    if unlocated_switches(plan.model.f, params):
        monitors.append(UnlocatedJumps(params))
    moves_impulses = any(jax.tree.leaves(perturbed.impulses))
    if plan.model.has_coincidences:
        times = (perturbed.t0, perturbed.span, perturbed.save_times, perturbed.stops)
        monitors.append(Coincidences(moves_impulses, any(jax.tree.leaves(times))))
    saving = plan.saving._replace(settings=plan.verified)
    plan = dataclasses.replace(plan, saving=saving, derivative_monitors=tuple(monitors))
    moves_jumps = plan.model.differentiated or moves_impulses
    if plan.verified and plan.stepper.info.implicit and (moves_jumps or plan.model.max_crossings):
        plan = dataclasses.replace(plan, aim_share=_MOVING_JUMP_SHARE)
    return plan, problem


def second_solve(plan: Plan, problem: Problem[Any], outputs: Outputs) -> tuple[Plan, Problem[Any]]:
    """The solve that is differentiated, given the outputs of the first."""
    report, steps, control, probe = (
        outputs.report,
        outputs.records.steps,
        problem.control,
        problem.probe,
    )
    problem = problem._replace(expected_attempts=report.last_attempts)
    if plan.hands_over:
        handed_over = report.code == int(Code.STIFF)
        problem = problem._replace(fault=jnp.where(handed_over, report.code, problem.fault))
    saving = plan.saving._replace(settings=False)
    plan = dataclasses.replace(
        plan, saving=saving, verified=False, hands_over=False, derivative_monitors=()
    )
    if report.settings:
        settings = report.settings._asdict()
        probe_scale = settings.pop("probe_scale")
        control, probe = control._replace(**settings), probe and probe._replace(scale=probe_scale)
    if plan.controller == Adaptive() and steps:
        ends = steps.time if steps.full_end is None else steps.full_end
        control, probe = control._replace(step_ends=jnp.nan_to_num(ends, nan=jnp.inf)), None
        plan = dataclasses.replace(plan, controller=Repeated())
    if probe:
        most = max(min(_MORE_STEPS * plan.max_steps, 2**30), plan.max_steps, _FEWEST_STEPS)
        # A solve that failed is repeated on its own steps, so that it fails in the same place.
        probe = probe._replace(active=(outputs.end.time >= problem.span) | (report.event >= 0))
        problem = problem._replace(
            max_attempts=jnp.where(probe.active, jnp.int32(most), plan.max_steps)
        )
        plan = dataclasses.replace(plan, max_steps=most, derivative_monitors=(Probe(),))
    return plan, problem._replace(control=control, probe=probe)


def for_curvature(plan: Plan, problem: Problem[Any]) -> Problem[Any]:
    """A second solve's problem, with the steps that a second derivative needs."""
    if not (plan.model.events and plan.stepper.info.implicit and has_own_steps(problem)):
        return problem
    control = problem.control
    rtol = reduce(jnp.maximum, (x.reshape(len(x), -1).max(axis=1, initial=0) for x in control.rtol))
    finest = jnp.minimum(control.scale, AMPLIFIED_ROUNDINGS * plan.model.epsilon / rtol)
    scale = jnp.maximum(_CURVATURE_SHARE * control.scale, finest).astype(control.scale.dtype)
    return problem._replace(control=control._replace(scale=jax.lax.stop_gradient(scale)))


def has_own_steps(problem: Problem[Any]) -> bool:
    """Whether this is a second solve whose probe may take other steps than the first solve took."""
    return problem.max_attempts is not None


def nan_unless_ended(problem: Problem[Any], ended: Array, tree: Tree) -> Tree:
    """The tree, or NaN with a NaN derivative if the second solve fell short of the first."""
    assert problem.probe is not None
    factor = jnp.where(ended | ~problem.probe.active, 1, jnp.nan)
    return jax.tree.map(lambda a: factor.astype(a.dtype) * a, tree)
