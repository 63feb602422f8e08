"""Steps near a zero of one of f's denominators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import sici

import gee_jax as gee

# Each is a rate, and the value at which y comes to rest after starting from y0.
SATURATED = {
    "substrate": (lambda t, y, k: -y / (k + y), 1.0, 0),
    "inverse": (lambda t, y, k: -y * (k + y) ** -1, 1.0, 0),
    "product": (lambda t, y, k: (1 - y) / (k + 1 - y), 0.0, 1),
}


@pytest.mark.parametrize("name", SATURATED)
@pytest.mark.parametrize("control", [gee.LocalTol, gee.GlobalTol])
@pytest.mark.mostly_long
def test_a_saturated_reaction_stops_when_it_runs_out(name, control):
    (f, y0, rest), ks = SATURATED[name], np.geomspace(1e-9, 1e-2, 50)
    options = {"in_axes": {"args": 0}, "method": "auto", "steps": control(1e-3, 1e-6)}
    sols = gee.solve_batch(f, (0, 2), y0, ks, **options)
    assert sols.ok.all() and abs(sols.ys - rest).max() < (
        1e-3 if control is gee.GlobalTol else 1e-2
    )


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
@pytest.mark.long
def test_a_harmless_zero_does_not_hide_the_pole_behind_it():
    options = {"in_axes": {"args": 0}, "method": "auto", "steps": gee.GlobalTol(1e-3, 1e-6)}
    ks = np.geomspace(1e-6, 1e-2, 50)
    sols = gee.solve_batch(lambda t, y, k: -1 / (1 + k / y), (0, 2), 1.0, ks, **options)
    assert sols.ok.any() and abs(sols.ys[sols.ok]).max() < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_an_array_on_xla_and_its_gradient(dtype):
    def product(y0):
        def f(t, y, _):
            rate = y[0] / (1e-4 + y[0])
            return jnp.stack([-rate, rate])

        steps = gee.LocalTol(1e-3, 1e-3)
        return gee.solve(f, (0, 2), y0, method="stiff", steps=steps, backend="xla").ys[0, 1]

    value, gradient = jax.value_and_grad(product)(np.array([1, 0], dtype))
    np.testing.assert_allclose([value, *gradient], 1, atol=1e-2)


def test_a_removable_singularity_is_passed_in_long_steps():
    def f(t, y, _):
        return jnp.stack([jnp.ones_like(y[0]), jnp.sin(y[0]) / y[0]])

    starts = -np.linspace(0.5, 3, 200)
    sols = gee.solve_batch(f, (0, 4), np.stack([starts, 0 * starts], axis=1))
    np.testing.assert_allclose(sols.ys[:, 0, 1], sici(starts + 4)[0] - sici(starts)[0], atol=1e-5)
    assert sols.stats.rejected.max() <= 2
