"""Steps that are laid down beforehand: equal steps, and the steps of a grid."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, count_up_to, look_up
from gee_jax._solver.controllers.protocol import Controller, Verdict
from gee_jax._solver.core.problem import Breakpoint, Interval, Problem, cut_at
from gee_jax._solver.core.state import Progress
from gee_jax._solver.steppers.protocol import SteppedSystem


class Spacing(NamedTuple):
    """The settings of fixed steps.

    Attributes:
        n: The number of steps.
        dt, last: For equal steps, their length and the length of the last one.
        times: For a grid, its n + 1 elapsed times.
    """

    n: Array
    dt: Array | None = None
    last: Array | None = None
    times: Array | None = None


def accept_if_finite(error: Array, reaches_end: Array) -> Verdict:
    """The verdict of a controller that cannot shorten a step."""
    finite, no = error <= 1, jnp.array(False)
    return Verdict(accept=finite, retry=no, reaches_end=reaches_end, stuck=~finite, guessed=no)


@dataclasses.dataclass(frozen=True)
class Fixed(Controller):
    """Equal steps. Times are computed from the count, so they never drift.

    A jump splits a step in two, and the later steps stay on the same grid.
    """

    def propose(
        self,
        system: SteppedSystem,
        problem: Problem[Spacing],
        state: None,
        progress: Progress,
        next_break: Breakpoint | None,
    ) -> Interval:
        spacing, start, splits = problem.control, progress.point.time, system.model.has_jumps
        node = self._next_node(spacing, lax.stop_gradient(start)) if splits else progress.steps + 1
        final = node >= spacing.n
        end = jnp.where(final, problem.span, self._time_of(spacing, node))
        if not splits and spacing.dt is not None and spacing.last is not None:
            return Interval(start, end, jnp.where(final, spacing.last, spacing.dt))
        return cut_at(Interval(start, end, end - start), next_break)

    def judge(
        self,
        system: SteppedSystem,
        problem: Problem[Spacing],
        state: None,
        progress: Progress,
        interval: Interval,
        error: Array,
    ) -> tuple[Verdict, Any]:
        if system.model.has_jumps:
            return accept_if_finite(error, interval.end >= problem.span), None
        return accept_if_finite(error, progress.steps + 1 >= problem.control.n), None

    def _time_of(self, spacing: Spacing, node: Array) -> Array:
        assert spacing.dt is not None
        return node.astype(spacing.dt.dtype) * spacing.dt

    def _next_node(self, spacing: Spacing, time: Array) -> Array:
        """The number of the first node of the grid that lies after this time."""
        assert spacing.dt is not None
        nearest = jnp.where(spacing.dt > 0, jnp.round(time / spacing.dt), 0).astype(jnp.int32)
        return nearest + (self._time_of(spacing, nearest) <= time).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class OnGrid(Fixed):
    """The steps between the times that the user gave."""

    def _time_of(self, spacing: Spacing, node: Array) -> Array:
        assert spacing.times is not None
        return look_up(spacing.times, node)

    def _next_node(self, spacing: Spacing, time: Array) -> Array:
        assert spacing.times is not None
        return count_up_to(spacing.times, time)
