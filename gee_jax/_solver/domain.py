"""A y that has left the domain of f, although its companion has not.

An amount that decays far below `atol` may end a step just under zero, where a root of it is NaN.
f is evaluated at y + ε before a step is accepted, but not at y. No shorter step can then go on.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, added
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors


def back_in_domain(system: System, problem: Problem[Any], state: Sample, failed: Array) -> Sample:
    """If a step has `failed` to be finite, move y onto y + ε where ε is within the tolerance.

    That only makes y more accurate, and ε stays the estimate of its error.
    """
    if not isinstance(problem.control, Tolerance):
        return state
    ys, errors = lax.stop_gradient(state)
    allowed = allowed_errors(system, problem.control, list(map(lax.abs, ys)))
    shifts = [jnp.where(failed & (lax.abs(e) < a), e, 0) for e, a in zip(errors, allowed)]
    return Sample(added(state.ys, shifts), list(map(lax.sub, state.errors, shifts)))
