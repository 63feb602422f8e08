"""Ordinary problems are neither refused nor dear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from experiments.benchmarks import families
from experiments.benchmarks.judging import calls_in_hindsight, costs, judge
from tests.helpers import oscillator


@pytest.mark.parametrize("draw", families.ORDINARY, ids=lambda draw: draw.__name__)
@pytest.mark.long
def test_a_global_tolerance_is_met_at_a_few_times_the_least_cost(draw):
    found, needed = judge(draw, 60, 104), calls_in_hindsight(draw, 60, 104, gee.DEFAULT_METHOD)
    assert found.ok[found.well_conditioned].all() and not found.falsely_ok.any()
    ratios = (found.evals / needed)[found.well_conditioned]
    assert np.median(ratios) < 3.5 and ratios.max() < 8


@pytest.mark.parametrize("name", ["damped_spring", "dying_stiff_spiral"])
@pytest.mark.mostly_long
def test_the_guards_cost_an_oscillation_that_dies_out_no_steps(name):
    found = costs(getattr(families, name), 60, 104, gee.DEFAULT_METHOD)
    assert len(found.of_local) > 30 and found.of_local.max() < 1.2


@pytest.mark.parametrize("method", ["gee6s", "gee6"])
def test_few_steps_are_rejected_at_the_edge_of_stability_and_y_stays_stable(method):
    rates = np.geomspace(300, 3000, 40)
    options = {"in_axes": {"args": 0}, "method": method, "steps": gee.LocalTol(1e-3, 1e-3)}
    sols = gee.solve_batch(lambda t, y, k: k * (1 - y), (0, 1), 0.0, rates, **options)
    assert abs(sols.ys - 1).max() < 0.05
    assert (np.asarray(sols.stats.steps + sols.stats.rejected) < rates / 2).all()


@pytest.mark.parametrize("edge", [0, 1])
@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_a_decay_to_the_edge_of_the_domain(edge, backend):
    def f(t, y, _):
        left = y[0] - edge
        return jnp.array([-40 * left, 100 * left**2.5])

    sol = gee.solve(f, (0, 5), np.array([edge + 1.0, 0]), backend=backend)
    np.testing.assert_allclose(sol.ys[0], [edge, 1], atol=1e-5)


def test_the_gradient_of_a_washout():
    def f(t, y, k):
        return jnp.array([-k * y[0], y[0] ** 2.5])

    def effect(k):
        return gee.solve(f, (0, 5), np.array([1.0, 0]), k).ys[0, 1]

    assert jax.grad(effect)(40.0) == pytest.approx(-1 / (2.5 * 40**2), rel=1e-3)


@pytest.mark.parametrize("steps", [gee.LocalTol(), gee.GlobalTol(1e-4, 1e-6)])
@pytest.mark.long
def test_damped_springs_come_to_rest(steps):
    random = np.random.default_rng(0)
    drag, stiffness = 10 ** random.uniform([[-0.5], [0]], [[1], [4]], (2, 300))
    sols = gee.solve_batch(
        lambda t, y, p: jnp.array([y[1], p[1] * (1 - y[0]) - p[0] * y[1]]),
        *((0, np.inf), np.zeros(2), (drag, stiffness)),
        in_axes={"args": 0},
        event=gee.SteadyState(),
        steps=steps,
    )
    # The slowest of them creeps in at a rate of 0.1, and rests at a speed of 2e-6.
    assert sols.ok.all() and abs(sols.ys[:, 0] - np.array([[1.0, 0]])).max() < 3e-5


def test_robertson_in_float32_is_called_stiff():
    def f(t, y, _):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([-slow, slow - fast, fast])

    assert gee.solve(f, (0, 40), np.float32([1, 0, 0]), throw=False).status.code == gee.Code.STIFF


def test_the_default_method_follows_a_spring_for_thousands_of_periods():
    ts = 2 * np.pi * np.array([100, 1000, 3000])
    sol = gee.solve(oscillator, (0, ts[-1]), np.array([1.0, 0]), 1.0, save_at=ts)
    true = np.array([[1.0, 0]]) - sol.ys
    assert abs(true).max() < 0.01
    assert (abs(true - sol.errors).max(axis=1) < 0.5 * abs(true).max(axis=1)).all()


def test_a_loose_tolerance_is_cheap_for_coupled_phases():
    random = np.random.default_rng(0)
    links, speeds = random.uniform(size=(40, 40)) / 20, random.normal(size=40)

    def f(t, y, _):
        return speeds + (links * jnp.sin(y[None] - y[:, None])).sum(axis=1)

    sol = gee.solve(f, (0, 10), random.uniform(0, 6, 40), steps=gee.LocalTol(1e-3, 1e-3))
    assert sol.stats.evals < 180
