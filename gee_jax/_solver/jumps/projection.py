"""Returning to the algebraic equations of a mass matrix, where they have jumped."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Tree, detached_unless, select
from gee_jax._solver.core.problem import Interval, Problem, Window
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.system import System
from gee_jax._solver.steppers.algebraic import has_no_solution
from gee_jax._solver.steppers.protocol import Origin, Start, SteppedSystem


def only_where(
    system: System, happens: Array, function: Callable[..., Tree], inputs: Any, otherwise: Tree
) -> Tree:
    """`function(*inputs)` where something happens. A NaN elsewhere reaches no derivative."""

    def compute() -> Tree:
        return select(happens, function(*detached_unless(happens, inputs)), otherwise)

    return system.if_any(happens, compute, otherwise)


def projected(
    system: SteppedSystem,
    problem: Problem[Any],
    time: Array,
    window: Window | None,
    state: Sample,
    origin: Origin,
) -> Start:
    """The state on the algebraic equations at an elapsed time, on the branch of the origin."""
    return system.stepper.start(
        system, problem, state, Interval(time, time, 0 * time, window), origin
    )


def on_equations_at(
    system: SteppedSystem,
    problem: Problem[Any],
    t: Array,
    state: Sample,
    known_at: Array,
    needed: Array,
) -> Sample:
    """An output on the algebraic equations as f gives them at exactly the true time t, or NaN.

    Steps keep clear of the instant of a switch, so only f can tell which branch holds there. The
    state meets the equations at the nearby elapsed time `known_at`.
    """
    if not system.model.state_jumps_with_f:
        return state

    def project(problem: Problem[Any], t: Array, state: Sample) -> Sample:
        origin, exact = (
            Origin(problem, problem.time_in_span(known_at), state.ys),
            lax.stop_gradient(t),
        )
        time = problem.direction * (t - problem.t0)
        new, reused = projected(system, problem, time, (exact, exact), state, origin)
        return jax.tree.map(lambda x: jnp.where(has_no_solution(reused), jnp.nan, x), new)

    return only_where(system, needed, project, (problem, t, state), state)
