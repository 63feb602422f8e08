"""Steps laid down beforehand: equal ones, and those of a grid."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, count_up_to, first_code, look_up
from gee_jax._solver.controllers.protocol import Diagnosis, Verdict
from gee_jax._solver.controllers.tolerance import time_tick
from gee_jax._solver.problem import Halt, Interval, Problem, halted
from gee_jax._solver.run import LARGE_SHARE, Point, Run
from gee_jax._solver.steppers.protocol import Trial
from gee_jax._solver.system import System
from gee_jax._status import Code, succeeded

# If f's t is rounded by more than this share of a step, the stages' times no longer mean much.
_COARSEST_TICK = 0.01


class Spacing(NamedTuple):
    """`n` steps of size `dt`, the last of size `last`; or those between `n` + 1 `times`."""

    n: Array
    dt: Array | None = None
    last: Array | None = None
    times: Array | None = None


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Equal steps. Every finite one is accepted."""

    def start(self, system: System, problem: Problem[Spacing], point: Point) -> None:
        return None

    def propose(self, problem: Problem[Spacing], run: Run[None], halt: Halt | None) -> Interval:
        """Times come from the count, so they never drift. A jump splits a step in two."""
        start, whole = run.point.time, run.jump is None
        count = (
            run.steps + 1 if whole else self._next_point(problem.control, lax.stop_gradient(start))
        )
        final = count >= problem.control.n
        end = jnp.where(final, problem.span, self._time_of(problem.control, count))
        if whole and problem.control.dt is not None and problem.control.last is not None:
            return Interval(start, end, jnp.where(final, problem.control.last, problem.control.dt))
        return halted(Interval(start, end, end - start), halt)

    def _time_of(self, spacing: Spacing, count: Array) -> Array:
        assert spacing.dt is not None
        return count.astype(spacing.dt.dtype) * spacing.dt

    def _next_point(self, spacing: Spacing, time: Array) -> Array:
        assert spacing.dt is not None
        nearest = jnp.where(spacing.dt > 0, jnp.round(time / spacing.dt), 0).astype(jnp.int32)
        return nearest + (self._time_of(spacing, nearest) <= time).astype(jnp.int32)

    def measure(
        self,
        system: System,
        problem: Problem[Spacing],
        run: Run[None],
        interval: Interval,
        trial: Trial,
    ) -> Array:
        return jnp.zeros((), system.dtype)

    def judge(
        self,
        system: System,
        problem: Problem[Spacing],
        run: Run[None],
        interval: Interval,
        trial: Trial,
        error: Array,
    ) -> Verdict[None]:
        finite = error <= 1
        return Verdict(
            finite, jnp.array(False), self.arrives(problem, run, interval), ~finite, None
        )

    def arrives(self, problem: Problem[Spacing], run: Run[None], interval: Interval) -> Array:
        """Whether this step is the last."""
        return (
            run.steps + 1 >= problem.control.n if run.jump is None else interval.end >= problem.span
        )

    def diagnose(self, system: System, problem: Problem[Spacing], run: Run[None]) -> Diagnosis:
        done, zero = succeeded(run.code), jnp.zeros((), system.dtype)
        dt = problem.span / problem.control.n.astype(system.dtype)
        dt = dt if problem.control.dt is None else jnp.minimum(dt, problem.control.dt)
        coarse = (time_tick(problem) > _COARSEST_TICK * dt) & (dt > 0) & system.plan.f.reads_time
        code = first_code(
            (done & coarse, Code.TIME_RESOLUTION),
            (done & (run.peak_error > LARGE_SHARE * run.peak), Code.LARGE_ERROR),
            otherwise=run.code,
        )
        if system.plan.hands_over:
            unstable = (code == int(Code.LARGE_ERROR)) | (code == int(Code.NOT_FINITE))
            code = first_code((unstable, Code.STIFF), otherwise=code)
        return Diagnosis(code, jnp.int32(0), (zero, zero, zero))


@dataclasses.dataclass(frozen=True)
class OnGrid(Fixed):
    """The steps between given times."""

    def _time_of(self, spacing: Spacing, count: Array) -> Array:
        assert spacing.times is not None
        return look_up(spacing.times, count)

    def _next_point(self, spacing: Spacing, time: Array) -> Array:
        assert spacing.times is not None
        return count_up_to(spacing.times, time)
