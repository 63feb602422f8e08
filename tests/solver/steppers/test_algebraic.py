"""Mass matrices, and the algebraic equations that a singular one leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import radau

RATES, TS = np.array([1.0, 1e5]), np.linspace(0, 2, 9)
START = np.array([1.0, 0])
BACKENDS = ["kernel", "xla"]


def chain(t, y, k):
    return jnp.array([-k[0] * y[0], k[1] * (y[0] - y[1])])


def stiff(f=chain, t_span=(0, 2), y0=START, args=RATES, **options):
    return gee.solve(f, t_span, y0, args, **{"method": "stiff"} | options)


def conserved_robertson(t, y, k):
    slope = get_problem("robertson").f(t, y, {"k1": k, "k2": 3e7, "k3": 1e4})
    return slope.at[2].set(y.sum() - 1)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.long
def test_a_singular_mass_matrix(backend):
    problem, ts = get_problem("robertson"), np.geomspace(1e-3, 1e5, 9)
    options = {"mass": np.diag([1, 1, 0]), "backend": backend, "throw": False}
    steps = gee.GlobalTol(1e-5, 1e-10)
    starts = np.array([[1, 0, 0], [1, 0, 1e-10], [1, 0, 0.01], [np.nan, 0, 0]])
    with pytest.warns(gee.SolveWarning, match="inconsistent"):
        sols = gee.solve_batch(
            conserved_robertson,
            (0, 1e5),
            starts,
            0.04,
            method="auto",
            steps=steps,
            save_at=ts,
            **options,
        )
    assert sols.status.code.tolist() == [0, 0, gee.Code.INCONSISTENT, gee.Code.BAD_Y0]
    for ys in sols.ys[:2]:
        np.testing.assert_allclose(ys, radau(problem, ts), rtol=1e-5, atol=1e-10)


def circuit(t, y, _):
    """A capacitor between two nodes, each with a resistor to the ground."""
    return -y


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.long
def test_a_singular_matrix_without_a_zero_row(traced):
    def end(capacity, start):
        mass = capacity * np.array([[1.0, -1], [-1, 1]])
        return stiff(circuit, y0=jnp.array([start, -start]), mass=mass).ys[0, 0]

    assert (jax.jit(end) if traced else end)(0.5, 1.0) == pytest.approx(np.exp(-2), abs=1e-6)
    slopes = jax.grad(end, (0, 1) if traced else (1,))(0.5, 1.0)
    np.testing.assert_allclose(slopes, np.exp(-2) * np.array([4, 1][not traced :]), atol=1e-5)


def test_masses_in_a_batch_and_complex_ones():
    masses = np.array([[[1j, 0], [0, 2]], [[0, 1], [1, 0]]])
    y0, axes = np.array([1, 2j]), {"mass": 0}
    sols = gee.solve_batch(circuit, (0, 1), y0, in_axes=axes, method="stiff", mass=masses)
    exact = [expm(-np.linalg.inv(mass)) @ y0 for mass in masses]
    np.testing.assert_allclose(sols.ys[:, 0], exact, atol=1e-5)


def test_an_index_above_one_has_a_status():
    def f(t, y, _):
        return jnp.array([y[1], y[0] - jnp.sin(t)])

    sol = stiff(f, y0=np.array([0.0, 1]), mass=np.diag([1.0, 0]), throw=False)
    assert "index above 1" in sol.status


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mass": np.eye(2), "method": "gee6"}, 'Give method="stiff"'),
        ({"mass": np.ones(2)}, r"shape \(2,\).*2 × 2"),
        ({"mass": np.eye(2) * 1j}, "real if y is"),
        ({"mass": np.full((2, 2), np.nan)}, "NaN"),
    ],
)
def test_wrong_masses(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        stiff(**options)


@pytest.mark.long
def test_an_equation_that_is_the_difference_of_two_large_ones():
    def f(t, y, k):
        fast = jnp.sin(t) - k * y[0]
        return jnp.array([fast, 2 * jnp.sin(t) - 2 * k * y[0] + y[1] - y[0] ** 2, -y[2]])

    options = {"mass": np.array([[1.0, 1, 0], [2, 2, 0], [0, 1, 1]]), "method": "stiff"}
    ks, y0 = np.geomspace(1e3, 3e4, 16), np.array([1.0, 1, 0])
    sols = gee.solve_batch(f, (0, 1), y0, ks, in_axes={"args": 0}, backend="xla", **options)
    assert sols.ok.all()
    np.testing.assert_allclose(sols.ys[:, 0, 0], np.sin(1) / ks, rtol=0.01)
