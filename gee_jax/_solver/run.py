"""The state of one trajectory during a pass."""

from typing import Any, NamedTuple

from gee_jax._arrays import Array
from gee_jax._solver.core.state import Cursor, Point, Progress
from gee_jax._solver.jumps.state import JumpState
from gee_jax._solver.monitors.group import States


class Run(NamedTuple):
    """One pass over the span, as far as it has come.

    Attributes:
        progress: The current point, the status and the counts of steps.
        controller, jumps, monitors: The states of these parts. Only its owner reads the fields of
            a state, and `JumpState` has properties for the other parts.
        next_save: The next time to be saved, if the plan saves given times.
        interpolants: How many steps have had their interpolant computed, if the plan interpolates.
    """

    progress: Progress
    controller: Any
    jumps: JumpState
    monitors: States
    next_save: Cursor | None
    interpolants: Array | None

    @property
    def point(self) -> Point:
        """The end of the last accepted step."""
        return self.progress.point

    @property
    def steps(self) -> Array:
        """The number of accepted steps."""
        return self.progress.steps

    @property
    def running(self) -> Array:
        """Whether there are more steps to take."""
        return self.progress.running

    def with_progress(self, **changes: Any) -> "Run":
        """The run with some fields of its progress replaced."""
        return self._replace(progress=self.progress._replace(**changes))

    def can_save(self, time: Array) -> Array:
        """Whether the run has passed a time, and the state there is final."""
        return time <= self.jumps.settled_time(self.point.time)
