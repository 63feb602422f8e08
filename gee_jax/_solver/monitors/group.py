"""The monitors of one solve, called in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array, Case, at_least, select
from gee_jax._solver.core.problem import Interval, Problem
from gee_jax._solver.core.state import Point, Sample
from gee_jax._solver.monitors.diagnosis import Diagnosis
from gee_jax._solver.monitors.protocol import EndedRun, Monitor, Outcome, OutputMonitor, Step
from gee_jax._solver.steppers.protocol import SteppedSystem, Trial

# The state of each monitor, in the order of the monitors.
States = list[Any]


class MonitorGroup(NamedTuple):
    """Some monitors of a system. Each method calls the method of that name in all of them."""

    system: SteppedSystem
    members: tuple[Monitor, ...]

    def init(self, problem: Problem[Any], point: Point) -> States:
        """The states before the first step."""
        return [monitor.init(self.system, problem, point) for monitor in self.members]

    def prepare(
        self, problem: Problem[Any], states: States, point: Point, interval: Interval
    ) -> tuple[States, Trial | None]:
        """The states before a step, and the trial if a monitor has taken the step."""
        results = [
            monitor.prepare(self.system, problem, state, point, interval)
            for monitor, state in zip(self.members, states)
        ]
        return [state for state, _ in results], next((t for _, t in results if t), None)

    def examine(self, problem: Problem[Any], prepared: States, step: Step) -> States:
        """The states for `limit` and `update`, once the step has been tried."""
        return [
            monitor.examine(self.system, problem, state, step)
            for monitor, state in zip(self.members, prepared)
        ]

    def limit(self, problem: Problem[Any], prepared: States, step: Step) -> Array:
        """The largest of the step's local error and all limits. A limit that is NaN is ignored."""
        error = step.local_error.size
        for monitor, state in zip(self.members, prepared):
            limit = monitor.limit(self.system, problem, state, step)
            error = error if limit is None else at_least(error, limit)
        return error

    def update(
        self, problem: Problem[Any], states: States, prepared: States, step: Step, outcome: Outcome
    ) -> tuple[States, list[Case]]:
        """The states after an attempt, and the conditions on which a monitor ends the run."""
        updated, endings = [], []
        for monitor, old, state in zip(self.members, states, prepared):
            new, own_endings = monitor.update(self.system, problem, state, step, outcome)
            counts = step.start.running if monitor.sees_rejections else outcome.accepted
            updated.append(select(counts, new, old))
            endings += own_endings
        return updated, endings

    def update_in_burst(self, problem: Problem[Any], states: States, step: Step) -> States:
        """The states after one step of a burst, which has no outcome since it is not judged."""
        return [
            monitor.update(self.system, problem, state, step, None)[0]  # type: ignore[arg-type]
            for monitor, state in zip(self.members, states)
        ]

    def at_output(
        self, problem: Problem[Any], states: States, time: Array, sample: Sample
    ) -> States:
        """The states after a saved time."""
        return [
            monitor.at_output(self.system, problem, state, time, sample)
            if isinstance(monitor, OutputMonitor)
            else state
            for monitor, state in zip(self.members, states)
        ]

    def at_outputs(self, states: States, several: States) -> States:
        """The states after several saved times, from their `at_output` along a leading axis."""
        return [
            monitor.at_outputs(state, stacked) if isinstance(monitor, OutputMonitor) else state
            for monitor, state, stacked in zip(self.members, states, several)
        ]

    def diagnose(self, problem: Problem[Any], states: States, run: EndedRun) -> Diagnosis:
        """The conclusions of all monitors. Where two name a failure, the later one's name holds."""
        diagnosis = Diagnosis(run.progress.code, jnp.int32(0))
        for monitor, state in zip(self.members, states):
            diagnosis = monitor.diagnose(self.system, problem, state, run, diagnosis)
        return diagnosis
