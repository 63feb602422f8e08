from fractions import Fraction

import jax
import numpy as np
import pytest
from nodepy import runge_kutta_method as rk
from scipy.integrate import RK45

import gee_jax as gee
from gee_jax import strategies
from tests.helpers import decay, misfit, oscillator, slope, wave

RK4 = (
    [[0, 0, 0, 0], ["1/2", 0, 0, 0], [0, "1/2", 0, 0], [0, 0, 1, 0]],
    ["1/6", "1/3", "1/3", "1/6"],
)
RK4_DENSE = [[1, "-3/2", "2/3"], [0, 1, "-2/3"], [0, 1, "-2/3"], [0, "-1/2", "2/3"]]
DP5 = tuple(np.vectorize(str)(x).tolist() for x in (rk.loadRKM("DP5").A, rk.loadRKM("DP5").b))


def assert_same(built, name):
    published = gee.get_method(name)
    assert built.exact.gamma == published.exact.gamma
    for ours, theirs in zip(built.exact[:3], published.exact[:3]):
        assert ours.tolist() == theirs.tolist()


def test_extrapolation_reproduces_exrk2a():
    assert_same(strategies.extrapolation([[0, 0], [1, 0]], ["1/2", "1/2"]), "exrk2a")


def test_solving_for_the_correction_reproduces_rk32g1():
    b = ["1/6", "2/3", "1/6", 0]
    dense = [[1, "-3/2", "2/3"], [0, 2, "-4/3"], [0, "1/2", "-1/3"], [0, -1, 1]]
    A = [[0, 0, 0, 0], ["1/2", 0, 0, 0], [-1, 2, 0, 0], b]
    assert_same(strategies.solving_for_correction(A, b, dense), "rk32g1")


@pytest.mark.parametrize(
    ("build", "given", "order"),
    [
        (strategies.extrapolation, RK4, 4),
        (strategies.extrapolation, DP5, 5),
        (strategies.solving_for_correction, (*RK4, RK4_DENSE), 4),
        (strategies.solving_for_correction, (*DP5, RK45.P), 5),
    ],
)
def test_builders_on_rk4_and_dormand_prince(build, given, order):
    method, counts = build(*given), np.array([40, 60, 80])
    steps = gee.FixedStep(n=counts)
    sols = gee.solve_batch(
        oscillator, (0, 3), wave(0, 1.0), 1.0, in_axes={"steps": 0}, method=method, steps=steps
    )
    assert method.order == order
    assert (
        slope(counts, abs(wave(3, 1.0) - np.array(sols.corrected)).max(axis=(1, 2))) > order + 0.8
    )


def test_princes_triple_has_the_mended_weight():
    from gee_jax.strategies._prince import _FINISH

    assert sum(Fraction(w).limit_denominator(42) for w in _FINISH) == 1


@pytest.mark.parametrize(
    "strategy", [strategies.error_equation, strategies.zadunaisky, strategies.prince_triple]
)
def test_estimates_have_the_usual_sign_under_jit_vmap_and_grad(strategy):
    def run(k):
        sol = strategy(decay, (0, 1), 1.0, k, steps=gee.FixedStep(n=100), save_at="steps")
        return sol.corrected[-1], sol

    ks = np.array([0.5, 2.0])
    gradients, sols = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(ks)
    assert sols.ok.all() and misfit(sols, np.exp(-ks[:, None] * np.array(sols.ts))) < 0.1
    np.testing.assert_allclose(gradients, -np.exp(-ks), atol=1e-5)


def test_zadunaisky_with_rk4_backward_in_float32():
    sol = strategies.zadunaisky(
        oscillator, (3, 0), wave(3, 2.0).astype("f"), 2.0, steps=gee.FixedStep(0.1), method=RK4
    )
    assert sol.ys.dtype == np.float32 and misfit(sol, wave(0, 2.0)) < 0.1


def test_failures_and_bad_input():
    with pytest.raises(gee.SolveError, match="not finite"):
        strategies.prince_triple(lambda t, y, _: y**2, (0, 9), 1.0, steps=gee.FixedStep(n=90))
    with pytest.raises(ValueError, match="order 4"):
        strategies.error_equation(decay, (0, 1), 1.0, 1.0, steps=gee.FixedStep(n=9), method=RK4)
    with pytest.raises(TypeError, match="equal steps"):
        strategies.zadunaisky(decay, (0, 1), 1.0, 1.0, steps=gee.LocalTol())
