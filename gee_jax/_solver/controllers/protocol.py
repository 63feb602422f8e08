"""What the solver asks of a controller."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jax.typing import ArrayLike

from gee_jax._solver.arrays import Array
from gee_jax._solver.problem import Halt, Interval, Problem
from gee_jax._solver.run import Memory, Point, Run
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.system import System

Settings = TypeVar("Settings")


class Verdict(NamedTuple, Generic[Memory]):
    """The judgement of a step.

    Attributes:
        accept, reject: Whether it stands, and whether it counts as rejected.
        arrived: Whether it is the last, if it stands.
        stuck: Whether it failed, and no other can be tried.
        stiff: Whether the run ends here, for a stiff method to take over.
    """

    accept: Array
    reject: Array
    arrived: Array
    stuck: Array
    memory: Memory
    stiff: ArrayLike = False


class Diagnosis(NamedTuple):
    """How a pass ended.

    Attributes:
        evals: The calls of f that the controller made itself.
        settings: The pass's scale, refinement and dt_max; zeros if there are none.
        held_back: The steps that stability limited.
    """

    code: Array
    evals: Array
    settings: tuple[Array, Array, Array]
    held_back: ArrayLike = np.int32(0)


class Controller(Protocol[Settings, Memory]):
    """Chooses the steps, by `problem.control` and a memory of its own.

    It is hashable, and equal controllers share compiled code. Only `propose` is differentiated.
    """

    def start(self, system: System, problem: Problem[Settings], point: Point) -> Memory:
        """The memory before the first step."""

    def propose(self, problem: Problem[Settings], run: Run[Memory], halt: Halt | None) -> Interval:
        """The next step, which does not pass the halt."""

    def measure(
        self,
        system: System,
        problem: Problem[Settings],
        run: Run[Memory],
        interval: Interval,
        trial: Trial,
    ) -> Array:
        """The trial's error. A step passes if this is at most 1."""

    def judge(
        self,
        system: System,
        problem: Problem[Settings],
        run: Run[Memory],
        interval: Interval,
        trial: Trial,
        error: Array,
    ) -> Verdict[Memory]:
        """Decide on a trial with this error, which is infinite if the trial is not finite."""

    def diagnose(self, system: System, problem: Problem[Settings], run: Run[Memory]) -> Diagnosis:
        """The status of a run that has ended."""
