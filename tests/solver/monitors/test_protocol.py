"""A new monitor needs nothing but its own class and a place in the plan."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._api.request import Call, make_request
from gee_jax._api.trajectory import solve_trajectory
from gee_jax._solver.monitors.protocol import Monitor, as_mild_limit
from tests.helpers import CHEAP, decay


@dataclasses.dataclass(frozen=True)
class ShortSteps(Monitor):
    """Keeps steps under 0.05, and ends the run once they add up to 1."""

    def init(self, system, problem, point):
        return jnp.zeros((), system.dtype)

    def limit(self, system, problem, state, step):
        return as_mild_limit(problem, step.interval, step.interval.size / 0.05)

    def update(self, system, problem, state, step, outcome):
        total = state + step.interval.size
        return total, [(outcome.accepted & (total >= 1), gee.Code.MAX_STEPS)]

    def diagnose(self, system, problem, state, run, diagnosis):
        return diagnosis.with_status((state >= 1, gee.Code.CHAOS))


@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_a_monitor_limits_steps_ends_a_run_and_names_the_cause(backend):
    call = Call(CHEAP, gee.LocalTol(1e-3, 1e-3), "steps", max_steps=200, backend=backend)
    spec, values, *_ = make_request(decay, (0, 9), 1.0, 1.0, None, call)
    plan = dataclasses.replace(spec.plan, derivative_monitors=(ShortSteps(),))
    sol = solve_trajectory(dataclasses.replace(spec, plan=plan), values)
    assert sol.status.code == gee.Code.CHAOS and 1 <= sol.status.t < 1.05
    assert np.nanmax(np.diff(sol.ts)) <= 0.05
