"""Equations that are solved once for a trajectory, before and after the solver runs.

They are a consistent y0 for `settle=True`, and the equilibrium that gives a steady state its
derivative. Both are plain JAX, whatever the back end.
"""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from gee_jax._api.mass import complex_entries
from gee_jax._api.steppers import MOST_UNKNOWNS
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
from gee_jax._tracing.program import is_differentiable

# Up to this size a matrix is factored entry by entry, which in a batch beats a library's calls.
_MOST_WRITTEN_OUT = 6


def with_settled_y0(model: Model, problem: Problem[Any]) -> Problem[Any]:
    """The problem with a y0 that meets the algebraic equations, if one is found."""
    return problem._replace(y0=settled_y0(_equations(model, problem), problem))


def with_equilibrium_derivative(model: Model, problem: Problem[Any], outputs: Outputs) -> Outputs:
    """The outputs, in which a state at rest is differentiated as its equilibrium."""
    if model.events is None or not model.events.steady.any():
        return outputs
    report = outputs.report
    at_rest = (report.event >= 0) & of_function(model.events.steady, jnp.maximum(report.event, 0))
    if _unknowns(model) > MOST_UNKNOWNS or model.writes_refs or not is_differentiable(model.f):
        # The derivative stays that of y at the end, which `grad_with_error` must not call ok.
        unlocated = report.unlocated + at_rest.astype(jnp.int32)
        return outputs._replace(report=report._replace(unlocated=unlocated))
    return outputs._replace(end=_end_at_rest(model, outputs.end, problem, at_rest))


def _unknowns(model: Model) -> int:
    return model.components + len(complex_entries(model.state))


def _equations(model: Model, problem: Problem[Any]) -> Equations:
    size = _unknowns(model)
    system, full = (
        System(model, Single(splits_state=size <= _MOST_WRITTEN_OUT)),
        np.ones((size, size), bool),
    )
    structure = Structure.of(full, full if problem.mass else None, pivots=True)
    return Equations(system, structure, system.split(problem.y0))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _end_at_rest(model: Model, end: End, problem: Problem[Any], at_rest: Array) -> End:
    """The end itself. Only a derivative pays for the equilibrium."""
    return end


@partial(_end_at_rest.defjvp, symbolic_zeros=True)
def _derivative(model: Model, inputs: Sequence[Any], tangents: Sequence[Any]) -> tuple[End, End]:
    leaves, structure = jax.tree.leaves(inputs), structure_of(inputs)
    flat_tangents = structure.flatten_up_to(tangents)
    moved = [
        not isinstance(v, SymbolicZero) and v.dtype != jax.dtypes.float0 for v in flat_tangents
    ]

    def end_of(*chosen: Array) -> End:
        rest = iter(chosen)
        with jax.numpy_dtype_promotion("standard"):
            return _at_equilibrium(
                model,
                *structure.unflatten([next(rest) if flag else x for flag, x in zip(moved, leaves)]),
            )

    return jax.jvp(end_of, list(compress(leaves, moved)), list(compress(flat_tangents, moved)))


def _at_equilibrium(model: Model, end: End, problem: Problem[Any], at_rest: Array) -> End:
    assert end.at_event is not None
    problem, time, state = detached_unless(at_rest, (problem, end.time, end.at_event.state))
    equations = _equations(model, problem)
    system = equations.system
    # If f switches at this time, the rest is that of its next branch.
    t = lax.stop_gradient(problem.true_time(time + problem.time_resolution(time)))
    state = with_derivative_at_rest(
        equations, problem, t, Sample(*map(system.split, state)), at_rest
    )
    sample, state = system.observe(problem, time, state), Sample(*map(system.merge, state))
    new = end._replace(sample=sample, at_event=end.at_event._replace(state=state))
    return select(at_rest, jax.tree.map(with_derivative_of, end, new), end)
