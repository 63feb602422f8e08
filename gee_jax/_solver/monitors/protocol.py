"""What the solver asks of a monitor, and what it shows to one."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array, Case
from gee_jax._solver.controllers.protocol import LocalError, Verdict
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Piece, Point, Progress, Sample
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.landing import Landing
from gee_jax._solver.jumps.state import JumpState
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.steppers.protocol import Deferred, SteppedSystem, Trial
from gee_jax._status import Code, succeeded

# On a smooth problem, a step seldom misses its tolerance by more than this factor.
BAD_MISS = 4.0
# Within this factor of the shortest step, a monitor asks for no shorter one, which could fail.
NEAR_SHORTEST = 8


def as_mild_limit(problem: Problem[Tolerance], interval: Interval, limit: Array) -> Array:
    """Cap a monitor's limit, so that it is never a bad miss and never runs into `dt_min`."""
    has_room = interval.size > NEAR_SHORTEST * problem.control.dt_min
    return jnp.where(has_room, jnp.minimum(limit, BAD_MISS), 0)


class Step(NamedTuple):
    """A step that has been tried.

    Attributes:
        start, jumps: The progress of the run, and the state of its jumps, before the step.
        interval: The time that the step covers.
        trial, deferred: The stepper's results. `deferred` is None if a monitor took the step.
        local_error: The controller's measure of the step's error.
    """

    start: Progress
    jumps: JumpState
    interval: Interval
    trial: Trial
    deferred: Deferred | None
    local_error: LocalError

    @property
    def before(self) -> Sample:
        """y and ε at the start of the step."""
        return self.start.point.state


class Outcome(NamedTuple):
    """What became of a step.

    Attributes:
        accepted: Whether the run was still going, and the step stands.
        verdict: The controller's decision.
        error: The error that it was based on: the largest of the local error and all limits.
        finite: Whether the step's results are finite.
        piece: The step's interpolant.
        landing: What happened at the step's end.
    """

    accepted: Array
    verdict: Verdict
    error: Array
    finite: Array
    piece: Piece
    landing: Landing

    @property
    def is_bad_miss(self) -> Array:
        """Whether the step may have crossed a jump or a kink. A guess may miss for no reason."""
        return (self.error > BAD_MISS) & (self.error < jnp.inf) & ~self.verdict.guessed


class EndedRun(NamedTuple):
    """A run that has ended, and the length of the step that an adaptive one would take next."""

    progress: Progress
    jumps: JumpState
    next_step: Array | float

    @property
    def finished(self) -> Array:
        """Whether the run reached t1 or a terminal event."""
        return succeeded(self.progress.code)

    def has_code(self, *codes: Code) -> Array:
        """Whether the loop ended with one of these codes."""
        return reduce(jnp.logical_or, (self.progress.code == int(code) for code in codes))


class Monitor:
    """Watches the steps of a run. Every method has a default that does nothing.

    A monitor is a frozen dataclass, and equal monitors share compiled code. Its state is a pytree
    that nothing else reads, and that has no derivative.
    """

    # Whether the result of `update` is also kept after a step that was rejected.
    sees_rejections = False
    # Whether `update` can run within a burst: it reads only `step`, and never ends a run.
    joins_bursts = False

    def init(self, system: SteppedSystem, problem: Problem[Any], point: Point) -> Any:
        """The monitor's state before the first step."""
        return None

    def prepare(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Any,
        point: Point,
        interval: Interval,
    ) -> tuple[Any, Trial | None]:
        """Do any work that `limit` and `update` share. They get the first result as their state.

        A monitor that takes the step itself also returns the trial. The loop may then use that
        trial and its derivatives in place of its own.
        """
        return state, None

    def examine(self, system: SteppedSystem, problem: Problem[Any], state: Any, step: Step) -> Any:
        """Like `prepare`, for work that needs the step's results."""
        return state

    def limit(
        self, system: SteppedSystem, problem: Problem[Any], state: Any, step: Step
    ) -> Array | None:
        """A number that counts like a local error: above 1, the step is rejected.

        Above `BAD_MISS` it also counts as a sign of a jump in f, which `as_mild_limit` prevents.
        """
        return None

    def update(
        self, system: SteppedSystem, problem: Problem[Any], state: Any, step: Step, outcome: Outcome
    ) -> tuple[Any, list[Case]]:
        """The state after a step, and the conditions on which the monitor ends the run."""
        return state, []

    def diagnose(
        self,
        system: SteppedSystem,
        problem: Problem[Any],
        state: Any,
        run: EndedRun,
        diagnosis: Diagnosis,
    ) -> Diagnosis:
        """Add to the diagnosis of a run that has ended."""
        return diagnosis

    @property
    def allows_bursts(self) -> bool:
        """Whether equal steps may be taken without the bookkeeping of attempts; see `burst.py`."""
        updates = type(self).update is not Monitor.update
        return type(self).limit is Monitor.limit and (self.joins_bursts or not updates)


class OutputMonitor(Monitor):
    """A monitor that also sees the solution at each saved time."""

    def at_output(
        self, system: SteppedSystem, problem: Problem[Any], state: Any, time: Array, sample: Sample
    ) -> Any:
        """The state after a saved time within the last step."""
        raise NotImplementedError

    def at_outputs(self, state: Any, several: Any) -> Any:
        """The state after several saved times, from their `at_output` along a leading axis."""
        raise NotImplementedError
