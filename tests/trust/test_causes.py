"""Each status names its cause, and following its advice works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import expit

import gee_jax as gee
from tests.helpers import decay, oscillator, wave


def epidemic(t, y, mu):
    """After the first wave, the infected fall to 1e-111 and come back."""
    s, i, r = y
    return jnp.array([mu * (100 - s) - 0.005 * s * i, (0.005 * s - 0.1 - mu) * i, 0.1 * i - mu * r])


def test_a_lost_seed_says_to_lower_atol():
    def run(steps):
        y0 = np.array([99.0, 1, 0])
        return gee.solve(epidemic, (1, 14999), y0, 1 / 25550, steps=steps, throw=False)

    assert "Lower atol" in run(gee.LocalTol(1e-6, 1e-6)).status
    for steps in (gee.LocalTol(1e-8, np.array([1e-8, 1e-130, 1e-8])), gee.GlobalTol(1e-6, 1e-6)):
        np.testing.assert_allclose(run(steps).ys[0], [20.7963164, 0, 79.2036836], 1e-6, 1e-6)


def test_local_steps_follow_a_seed_and_report_its_error():
    random = np.random.default_rng(0)
    y0 = 10 ** random.uniform(-30, -3, 500)
    k = random.uniform(-5, 3, 500) - np.log(y0)
    axes = {"y0": 0, "args": 0}
    sols = gee.solve_batch(lambda t, y, k: k * y * (1 - y), (0, 1), y0, k, in_axes=axes)
    error = expit(np.log(y0 / (1 - y0)) + k) - sols.ys[:, 0]
    assert sols.ok.all() and abs(error).max() < 1e-3
    assert np.mean(abs(error) < 2 * abs(sols.errors[:, 0])) > 0.98


@pytest.mark.parametrize("base", [0, 1])
def test_seeds_in_a_large_array(base):
    """From zero, one seed is followed among entries that move. From 1, all must start slowly."""
    seeds = np.full(1000, 2.0**-40) if base else np.r_[1e-20, np.linspace(0.01, 1, 999)]
    k = -np.log(seeds[0])
    sol = gee.solve(lambda t, y, _: k * (y - base) * (1 + base - y), (0, 1), base + seeds)
    assert sol.ys[0, 0] - base == pytest.approx(0.5, abs=1e-2)


def test_turning_points_count_for_less_in_a_large_array():
    def steps(phases):
        y0, loose = np.stack([np.cos(phases), np.sin(phases)]) + 5, gee.LocalTol(1e-4, 1e-4)
        sol = gee.solve(lambda t, y, _: jnp.stack([y[1] - 5, 5 - y[0]]), (0, 20), y0, steps=loose)
        return int(sol.stats.steps)

    assert steps(np.linspace(0, 6, 5000)) < steps(np.linspace(0, 6, 250))


def test_the_estimate_near_a_pole():
    q, y0 = 7.627855013633834, 0.13095111251966246
    steps = gee.LocalTol(0.00011714453358459, 2.3334381424052828e-05)
    sol = gee.solve(lambda t, y, q: q * y**2, (0, 1), y0, q, steps=steps)
    assert abs(y0 / (1 - q * y0) - sol.ys[0]) <= 3 * abs(sol.errors[0])


@pytest.mark.parametrize("control", [gee.LocalTol, gee.GlobalTol])
@pytest.mark.parametrize(
    ("f", "end"), [(lambda t, h, _: -2 / h, 6.25), (lambda t, h, _: -jnp.sign(h), 5)]
)
def test_a_singularity_is_named_and_an_event_ends_the_solve_there(f, end, control):
    sol = gee.solve(f, (0, 50), 5.0, steps=control(1e-3, 1e-6), throw=False)
    # A sliding solution crawls on for a while.
    assert "singular" in sol.status and 0.99 * end < sol.status.t < 1.2 * end
    sol = gee.solve(f, (0, 50), 5.0, steps=control(1e-3, 1e-6), event=lambda t, h, _: h - 1e-2)
    assert sol.event.t == pytest.approx(end, rel=1e-2)


def test_solve_ivp_does_not_grind_at_a_singularity():
    result = gee.solve_ivp(lambda t, h: -2 / h, (0, 50), [5])
    assert "singular" in result.message and result.nfev < 100_000


@pytest.mark.parametrize("atol", [1e-3, 1e-4, 1e-6, 1e-10])
def test_robertson_is_not_told_to_raise_a_limit_or_that_it_blows_up(atol):
    def f(t, y, args):
        gain, loss = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([-gain, gain - loss, loss])

    sol = gee.solve(f, (0, 1e4), np.eye(3)[0], steps=gee.LocalTol(1e-4, atol), throw=False)
    assert sol.status.code in (gee.Code.STIFF, gee.Code.SMALL_SEED)


def test_max_steps_and_the_rounding_floor():
    def run(dtype, **options):
        y0, steps = wave(0, 1.0).astype(dtype), gee.GlobalTol(1e-6, 1e-6)
        return gee.solve(oscillator, (0, 30), y0, dtype(3), steps=steps, throw=False, **options)

    assert "Raise max_steps" in run(np.float64, max_steps=50).status
    assert "float64" in run(np.float32).status
    np.testing.assert_allclose(run(np.float64).ys[0], wave(30, 3.0), atol=4e-6)


def test_a_graze_is_named_and_moving_the_level_settles_it():
    def run(level):
        options = {"steps": gee.GlobalTol(), "event": lambda t, y, w: y[1] - level, "throw": False}
        return gee.solve(oscillator, (0, 6), wave(0, 1.0), 1.0, **options)

    assert not run(1.0).ok and not run(1 + 1e-15).ok
    assert run(1 + 1e-15).status.code == gee.Code.GRAZE
    assert run(1 + 1e-9).ok and not run(1 + 1e-9).event.occurred
    assert run(1 - 1e-6).event.t == pytest.approx(np.pi + np.arcsin(1 - 1e-6), abs=6e-6)


@pytest.mark.parametrize(
    "coarse",
    [lambda y: lax.reduce_precision(y, 8, 10), lambda y: y.astype(jnp.bfloat16).astype(y.dtype)],
)
def test_a_precision_that_f_chooses_is_counted(coarse):
    tolerances = np.geomspace(1e-4, 0.5, 200)
    with pytest.warns(gee.SolveWarning, match="rounding"):
        sols = gee.solve_batch(
            lambda t, y, w: oscillator(t, coarse(y), w),
            (0, 5),
            np.float32([1, 0]),
            np.float32(1),
            in_axes={"steps": 0},
            steps=gee.GlobalTol(tolerances, tolerances),
        )
    shares = (
        abs(wave(5, 1.0) - np.asarray(sols.ys[:, 0])) / (1 + abs(np.asarray(sols.ys[:, 0], float)))
    ).max(1)
    assert sols.ok.any() and (shares <= tolerances)[np.asarray(sols.ok)].all()


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_matrix_products_keep_all_digits_unless_the_user_chose(chosen):
    def run(matrix):
        with jax.default_matmul_precision(chosen):
            y0 = np.ones(2, np.float32)
            return gee.solve(lambda t, y, m: m @ y, (0, 1), y0, matrix, throw=False).ys

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(np.eye(2, dtype=np.float32))
    assert ("HIGHEST" in text.mlir_module()) == (chosen is None)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("options", [{}, {"save_at": "steps"}, {"dense": True}], ids=str)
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


def test_a_gradient_whose_steps_run_out_is_nan():
    def end(y0):
        return gee.solve(decay, (0, 1), y0, 1e9, max_steps=100).ys[0]

    assert end(0.0) == 0
    assert np.isnan(jax.grad(end)(0.0)) and np.isnan(jax.jacfwd(end)(0.0))
