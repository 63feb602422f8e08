"""Equations that are solved once for a trajectory, before and after the solver runs.

They are a consistent y0 for `settle=True`, and the equilibrium that gives a steady state its
derivative. Both are plain JAX, whatever the back end.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from gee_jax._api.mass import real_unknowns
from gee_jax._arrays import Array, detached_unless, select, with_derivative_of
from gee_jax._backends.xla.tile import Single
from gee_jax._pytrees import structure_of
from gee_jax._solver.core.model import Model, of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.output.results import End, Outputs
from gee_jax._solver.steppers.algebraic import settled_y0
from gee_jax._solver.steppers.equilibrium import with_derivative_at_rest
from gee_jax._solver.steppers.linear.equations import Equations
from gee_jax._solver.steppers.linear.structure import Structure
from gee_jax._tracing.holding import on_one_branch
from gee_jax._tracing.program import is_differentiable
from gee_jax._tracing.sparsity import Pattern
from gee_jax._tracing.switches import switches_in_time

# Up to this size a matrix is factored entry by entry, which in a batch beats a library's calls.
_MOST_WRITTEN_OUT = 6
# An equilibrium takes some twenty dense factorisations, which at this size last a few seconds.
_MOST_UNKNOWNS = 2000


def with_settled_y0(model: Model, problem: Problem[Any]) -> Problem[Any]:
    """The problem with a y0 that meets the algebraic equations, if one is found."""
    return problem._replace(y0=settled_y0(_equations(model, problem), problem))


def with_equilibrium_derivative(model: Model, problem: Problem[Any], outputs: Outputs) -> Outputs:
    """The outputs, in which a state at rest is differentiated as its equilibrium."""
    if model.events is None or not model.events.steady.any():
        return outputs
    report = outputs.report
    at_rest = (report.event >= 0) & of_function(model.events.steady, jnp.maximum(report.event, 0))
    if (
        real_unknowns(model.state) > _MOST_UNKNOWNS
        or model.writes_refs
        or not is_differentiable(model.f)
    ):
        # The derivative stays that of y at the end, which `grad_with_error` must not call ok.
        unlocated = report.unlocated + at_rest.astype(jnp.int32)
        return outputs._replace(report=report._replace(unlocated=unlocated))
    return outputs._replace(end=_end_at_rest(model, outputs.end, problem, at_rest))


def _equations(model: Model, problem: Problem[Any]) -> Equations:
    size = real_unknowns(model.state)
    system = System(model, Single(splits_state=size <= _MOST_WRITTEN_OUT))
    full = Pattern.of(np.ones((size, size), bool))
    structure = Structure(full, full if problem.mass else None, pivots=True)
    return Equations(system, structure, system.split(problem.y0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _end_at_rest(model: Model, end: End, problem: Problem[Any], at_rest: Array) -> End:
    """The end itself. Only a derivative pays for the equilibrium."""
    return end


@partial(_end_at_rest.defjvp, symbolic_zeros=True)
def _derivative(model: Model, inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[End, End]:
    leaves, structure = jax.tree.leaves(inputs), structure_of(inputs)
    flat_tangents = structure.flatten_up_to(tangents)
    moved = {
        i: v
        for i, v in enumerate(flat_tangents)
        if not isinstance(v, SymbolicZero) and v.dtype != jax.dtypes.float0
    }

    def end_of(chosen: dict[int, Array]) -> End:
        given = structure.unflatten([chosen.get(i, x) for i, x in enumerate(leaves)])
        with jax.numpy_dtype_promotion("standard"):
            return _at_equilibrium(model, *given)

    return jax.jvp(end_of, [{i: leaves[i] for i in moved}], [moved])


def _at_equilibrium(model: Model, end: End, problem: Problem[Any], at_rest: Array) -> End:
    assert end.at_event is not None
    problem, time, state = detached_unless(at_rest, (problem, end.time, end.at_event.state))
    # If f switches at this time, the rest is that of its next branch.
    t = lax.stop_gradient(problem.true_time(time + problem.time_resolution(time)))
    if switches_in_time(model.f):
        model = dataclasses.replace(model, f=on_one_branch(model.f, len(problem.params)))
        problem = problem._replace(params=[*problem.params, t])
    equations = _equations(model, problem)
    system = equations.system
    state = with_derivative_at_rest(
        equations, problem, t, Sample(*map(system.split, state)), at_rest
    )
    sample, state = system.observe(problem, time, state), Sample(*map(system.merge, state))
    new = end._replace(sample=sample, at_event=end.at_event._replace(state=state))
    return select(at_rest, jax.tree.map(with_derivative_of, end, new), end)
