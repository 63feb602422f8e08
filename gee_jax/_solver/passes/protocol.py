"""What the solver asks of the rule that repeats a pass, and the rule that never does."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Progress
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.output.results import Outputs, blank, output_shapes
from gee_jax._solver.plan import Solver

History = TypeVar("History")


class Review(NamedTuple, Generic[History]):
    """The decision after a pass.

    Attributes:
        outputs: The result of the solve if no further pass follows.
        again: Whether another pass follows.
        history: What the rule keeps for that pass. It is None for a rule that never repeats one.
    """

    outputs: Outputs
    again: Array
    history: History


class Passes(Protocol[History]):
    """Decides how many passes a solve makes, and with which settings."""

    def first(self, solver: Solver, problem: Problem[Any]) -> Review[History]:
        """The review before any pass."""

    def adjust(self, problem: Problem[Any], history: History) -> Problem[Any]:
        """The problem with the next pass's settings. It only moves arrays, in one lane or all."""

    def review(
        self,
        solver: Solver,
        problem: Problem[Any],
        history: History,
        end: Progress,
        outputs: Outputs,
        diagnosis: Diagnosis,
    ) -> Review[History]:
        """Judge the pass that gave these outputs."""


class SinglePass:
    """The first pass is the answer."""

    def first(self, solver: Solver, problem: Problem[Any]) -> Review[None]:
        return Review(blank(output_shapes(solver.plan)), jnp.array(True), None)

    def adjust(self, problem: Problem[Any], history: None) -> Problem[Any]:
        return problem

    def review(
        self,
        solver: Solver,
        problem: Problem[Any],
        history: None,
        end: Progress,
        outputs: Outputs,
        diagnosis: Diagnosis,
    ) -> Review[None]:
        return Review(outputs, jnp.array(False), None)
