"""The steps behind a derivative suit that derivative, even where y is at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("options", [{}, {"save_at": "steps"}, {"dense": True}], ids=str)
@pytest.mark.long
def test_local_gradients_at_rest(options, mode):
    def end(supply):
        steps = gee.LocalTol(1e-8, 1e-8)
        sol = gee.solve(lambda t, y, s: s - y, (0, 100), 1.0, supply, steps=steps, **options)
        return sol.evaluate(3.0).ys if sol.dense else sol.ys[sol.stats.steps if options else -1]

    assert mode(end)(1.0) == pytest.approx(1 - np.exp(-3 if "dense" in options else -100), abs=1e-6)


def test_a_gradient_at_rest_through_a_reverse_rule():
    @jax.custom_vjp
    def loss(y):
        return y

    loss.defvjp(lambda y: (y, None), lambda _, g: (g,))
    end = jax.grad(lambda s: gee.solve(lambda t, y, s: s - loss(y), (0, 100), 1.0, s).ys[0])
    assert end(1.0) == pytest.approx(1, abs=1e-4)


@pytest.mark.long
def test_a_gradient_whose_steps_run_out_is_nan():
    def end(y0):
        return gee.solve(decay, (0, 1), y0, 1e9, max_steps=100).ys[0]

    assert end(0.0) == 0
    assert np.isnan(jax.grad(end)(0.0)) and np.isnan(jax.jacfwd(end)(0.0))


@pytest.mark.long
def test_the_probe_meets_the_algebraic_equations_after_a_crossing():
    """If it did not, the steps would collapse after each reset."""

    def steps(drive):
        sol = gee.solve(
            lambda t, y, drive: jnp.array([drive - y[0], jnp.sinh(y[1]) - y[0]]),
            (0, 3),
            jnp.zeros(2),
            drive,
            method="stiff",
            mass=np.diag([1.0, 0]),
            steps=gee.LocalTol(1e-8, 1e-8),
            event=gee.Event(lambda t, y, _: y[0] - 1, reset=lambda t, y, _: y / 2),
            save_at="steps",
        )
        return sol.ys[sol.stats.steps, 1], sol.stats.steps

    assert int(jax.jacfwd(steps, has_aux=True)(2.0)[1]) < 1.25 * int(steps(2.0)[1])


@pytest.mark.parametrize("method", [CHEAP, "stiff"])
@pytest.mark.long
def test_a_derivative_takes_the_same_steps_when_a_species_is_in_other_units(method):
    """The third species is tiny in the second unit, and it inhibits the first all the same."""

    def f(t, y, args):
        pace, unit = args
        rate = y[0] / (1 + unit * y[2])
        return pace * jnp.stack([y[1] - rate, rate - y[1], y[1] / unit - y[2]])

    def count(unit):
        def solve(pace):
            steps = gee.LocalTol(1e-5, 1e-5 * np.array([1, 1, 1 / unit]))
            options = {"method": method, "steps": steps, "save_at": "steps", "max_steps": 5000}
            sol = gee.solve(f, (0, 70), np.array([1.0, 0, 0]), (pace, unit), **options)
            return sol.ys, sol.stats.steps

        return jax.jvp(solve, (1.0,), (1.0,), has_aux=True)[2].item()

    assert count(1e9) < 1.5 * count(1.0)


@pytest.mark.long
def test_a_derivative_by_the_time_of_a_dose_takes_ordinary_steps_in_a_dae():
    """Steps of 1e-13 after the dose would spoil the second derivative of a crossing among them."""

    def f(t, y, _):
        return jnp.stack([-y[0], jnp.sinh(y[1]) - y[0]])

    def solve(time):
        doses = gee.Impulses(time[None], lambda t, y, _, i: y.at[0].add(1))
        options = {
            "method": "stiff",
            "mass": np.diag([1.0, 0]),
            "save_at": "steps",
            "max_steps": 200,
        }
        sol = gee.solve(f, (0, 1), np.array([1, np.arcsinh(1)]), impulses=doses, **options)
        return sol.ys, sol.ts

    lengths = np.diff(jax.jvp(solve, (jnp.array(0.5),), (jnp.array(1.0),), has_aux=True)[2])
    assert lengths[lengths > 0].min() > 1e-6
