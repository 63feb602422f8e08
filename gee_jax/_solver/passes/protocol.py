"""What the solver asks of the rule that repeats a solve, and the rule that never does."""

import dataclasses
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp

from gee_jax._solver.arrays import Array
from gee_jax._solver.events.search import Found
from gee_jax._solver.output import blank
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Outputs, Piece, Sample, output_shapes
from gee_jax._solver.run import Point, Run
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.system import System

History = TypeVar("History")


class Review(NamedTuple, Generic[History]):
    """The outputs so far, and whether to solve again. `history` is None if that is never so."""

    outputs: Outputs
    again: Array
    history: History


class Step(NamedTuple):
    """An accepted step.

    Attributes:
        found: The outcome of its search for events, if there are any.
        at_switch: Whether it starts or ends where f switches, if f does.
    """

    piece: Piece
    trial: Trial
    found: Found | None
    at_switch: Array | None


class Passes(Protocol[History]):
    """It is hashable, and equal rules share compiled code."""

    def first(self, system: System, problem: Problem[Any]) -> Review[History]:
        """The review before any pass."""

    def adjust(self, problem: Problem[Any], history: History) -> Problem[Any]:
        """The problem with the next pass's settings. It only moves arrays, in one lane or all."""

    def first_watch(self, system: System, point: Point) -> Any:
        """What the rule notes along a pass, before the first step."""

    def watch(self, system: System, problem: Problem[Any], watch: Any, step: Step) -> Any:
        """Its notes after a step."""

    def at_output(
        self, system: System, problem: Problem[Any], watch: Any, elapsed: Array, state: Sample
    ) -> Any:
        """Its notes after a save time within that step."""

    def at_outputs(self, watch: Any, notes: Any) -> Any:
        """Its notes after several save times, given those of `at_output` along a leading axis."""

    def review(
        self,
        system: System,
        problem: Problem[Any],
        history: History,
        run: Run[Any],
        outputs: Outputs,
    ) -> Review[History]:
        """Judge the pass that gave these outputs."""


@dataclasses.dataclass(frozen=True)
class SinglePass:
    """The first pass is the answer."""

    def first(self, system: System, problem: Problem[Any]) -> Review[None]:
        return Review(blank(output_shapes(system.plan)), jnp.array(True), None)

    def adjust(self, problem: Problem[Any], history: None) -> Problem[Any]:
        return problem

    def first_watch(self, *_: Any) -> None:
        return None

    watch = at_output = at_outputs = first_watch

    def review(
        self, system: System, problem: Problem[Any], history: None, run: Run[Any], outputs: Outputs
    ) -> Review[None]:
        return Review(outputs, jnp.array(False), None)
