"""What the solver asks of a controller."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._solver.core.problem import Breakpoint, Interval, Problem
from gee_jax._solver.core.state import Point, Progress, Sample
from gee_jax._solver.core.tolerance import WeightedNorm
from gee_jax._solver.steppers.protocol import SteppedSystem, Trial


class LocalError(NamedTuple):
    """A trial's local error, of which 1 is allowed, and the norm that measured it, if any did."""

    size: Array
    norm: WeightedNorm | None


class Verdict(NamedTuple):
    """A controller's decision on a step.

    Attributes:
        accept: Whether the step stands.
        retry: Whether it counts as rejected, and is tried again with a shorter length.
        reaches_end: Whether it ends at t1.
        stuck: Whether it failed, and no shorter step can be tried.
        guessed: Whether its length was a guess, as at t0 or just after a jump.
    """

    accept: Array
    retry: Array
    reaches_end: Array
    stuck: Array
    guessed: Array


class Controller:
    """Chooses the steps, from `problem.control` and a state of its own.

    A controller is a frozen dataclass, and equal controllers share compiled code. It must define
    `propose` and `judge`. The other methods have defaults that suit a controller without a state.
    Only `propose` is differentiated.
    """

    def init(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        point: Point,
        next_break: Breakpoint | None,
    ) -> Any:
        """The controller's state before the first step. f is smooth up to `next_break`."""
        return None

    def propose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Any,
        progress: Progress,
        next_break: Breakpoint | None,
    ) -> Interval:
        """The interval of the next step, which does not pass the breakpoint."""
        raise NotImplementedError

    def measure(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        before: Sample,
        trial: Trial,
        interval: Interval,
    ) -> LocalError:
        """The local error of a trial that started from the state `before`."""
        return LocalError(jnp.zeros((), system.dtype), None)

    def judge(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Any,
        progress: Progress,
        interval: Interval,
        error: Array,
    ) -> tuple[Verdict, Any]:
        """The verdict on a step, and the controller's next state.

        `error` is the largest of the local error and the monitors' limits. It is infinite if the
        step's result is not finite.
        """
        raise NotImplementedError

    def after_jump(self, state: Any, jumped: Array) -> Any:
        """The controller's state after an attempt in which y or f may have jumped."""
        return state

    def next_step(self, state: Any) -> Array | float:
        """The length of the step that would be tried next; NaN if the controller has no choice."""
        return float("nan")

    def starting_evals(self, system: SteppedSystem, problem: Problem[Any]) -> int:
        """The calls of f that `init` makes."""
        return 0
