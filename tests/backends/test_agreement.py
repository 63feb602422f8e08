"""Whole solves: the kernel against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import gee_jax as gee
from gee_jax._backends.kernel import launch
from gee_jax._backends.kernel.ctrl_c import Listener
from gee_jax._backends.kernel.target import Target, object_code
from gee_jax.problems import get_problem
from tests.backends.kernel.kernels import variant
from tests.helpers import CHEAP, oscillator, wave

TIMES = np.linspace(0, 3, 7)
WS = np.random.default_rng(0).uniform(0.5, 3, 150)
FEATURES = {
    "fixed": {"steps": gee.FixedStep(0.004)},
    "grid": {"steps": gee.Grid(np.linspace(0, 3**0.5, 60) ** 2), "save_at": "steps"},
    "saved": {"save_at": TIMES, "save_fn": lambda t, y, w: (t * y[0], w * y)},
    "dense": {"dense": True, "max_steps": 300},
    "stops": {"steps": gee.LocalTol(1e-6, 1e-6, stops=np.linspace(0.1, 2.9, 12))},
    "global": {"steps": gee.GlobalTol(1e-5, 1e-5), "save_at": TIMES},
    "events": {"event": [lambda t, y, w: y[0] + 0.5, lambda t, y, w: t - 2], "save_at": TIMES},
}


def assert_agree(run, tolerance=1e-9):
    with jax.numpy_dtype_promotion("standard"):
        found, expected = (jax.tree.leaves(run(backend)) for backend in ("kernel", "xla"))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def sweep(ws, backend, **options):
    options = {"method": CHEAP, "in_axes": {"args": 0}, "backend": backend} | options
    return gee.solve_batch(oscillator, (0, 3), wave(0, 1.0), ws, **options)


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.long
def test_every_output_and_count(feature):
    assert_agree(lambda backend: sweep(WS, backend, **FEATURES[feature]))


@pytest.mark.parametrize("feature", ["grid", "saved", "dense", "events"])
@pytest.mark.long
def test_derivatives_of_both_modes(feature):
    def loss(ws, backend):
        sols = sweep(ws, backend, **FEATURES[feature])
        ys = sols.evaluate(TIMES).corrected if sols.dense else sols.corrected
        return sum((jnp.nan_to_num(leaf) ** 2).sum() for leaf in jax.tree.leaves(ys))

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_agree(lambda backend: gradient(WS, backend), 1e-8)
    _, slope = jax.jvp(lambda ws: loss(ws, "kernel"), (WS,), (WS,))
    assert slope == pytest.approx(float(gradient(WS, "kernel") @ WS), rel=1e-9)


@pytest.mark.parametrize("size", [12, 64, 200])
@pytest.mark.long
def test_larger_states_and_their_gradients(size):
    f, y0 = get_problem("lorenz96").f, 8 + np.random.default_rng(0).normal(size=(21, size))

    def loss(y0, forcing, backend):
        options = {"method": CHEAP, "save_at": [0.1, 0.2], "backend": backend}
        return (
            gee.solve_batch(f, (0, 0.2), y0, {"forcing": forcing}, **options).corrected ** 2
        ).sum()

    assert_agree(
        lambda backend: jax.jit(jax.value_and_grad(loss, (0, 1)), static_argnums=2)(
            y0, 8.0, backend
        )
    )


@pytest.mark.long
def test_a_matrix_of_64_rows_on_a_complex_pytree():
    random = np.random.default_rng(0)
    matrix, y0 = (
        random.normal(size=(64, 64)) / 8 + 0j,
        {"z": random.normal(size=(5, 64)) + 0j, "x": np.ones(5)},
    )

    def f(t, y, matrix):
        return {"z": 1j * (matrix @ y["z"]), "x": -abs(y["z"][0]) * y["x"]}

    assert_agree(
        lambda backend: gee.solve_batch(f, (0, 1), y0, matrix, method=CHEAP, backend=backend)
    )


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
def test_equal_steps_find_the_step_that_failed():
    y0, steps = np.linspace(0, 3, 70), gee.FixedStep(n=1000)

    def run(backend):
        sols = gee.solve_batch(
            lambda t, y, _: y**2, (0, 1), y0, steps=steps, method=CHEAP, backend=backend
        )
        assert 10 < sols.ok.sum() < 30
        return sols.status, sols.stats

    assert_agree(run)


UNARY = [jnp.sin, jnp.tanh, jnp.negative, lambda x: jnp.exp(-(x**2)), lambda x: jnp.log1p(x**2)]
UNARY += [lambda x: jnp.roll(x, 1), lambda x: x[::-1], lambda x: x - x.mean(), jax.nn.softplus]
UNARY += [
    lambda x: x.at[0].set(x[-1]),
    lambda x: jnp.cumsum(x) / len(x),
    lambda x: jnp.clip(x, -9, 9),
]
UNARY += [lambda x: lax.fori_loop(0, 3, lambda _, z: jnp.cos(z), x)]
BINARY = [jnp.add, jnp.subtract, lambda a, b: jnp.tanh(a * b), lambda a, b: a / (1 + b**2)]
BINARY += [lambda a, b: jnp.where(a > b, a, b), lambda a, b: jnp.sin(jnp.outer(a, b) @ b / len(a))]
BINARY += [lambda a, b: lax.cond(a[0] > b[0], lambda: (a[0] - b[0]) * jnp.cos(b), lambda: 0 * a)]


@settings(max_examples=12)
@given(st.integers(0, 10**6))
@pytest.mark.long
def test_random_right_hand_sides(seed):
    random = np.random.default_rng(seed)
    size = random.choice([1, 3, 9, 30])

    def f(t, y, p):
        choices, values = np.random.default_rng(seed), [y, p * y, jnp.cos(t + p + 0 * y)]
        for _ in range(8):
            pick = (values[i] for i in choices.integers(len(values), size=2))
            if choices.random() < 0.5:
                values.append(choices.choice(UNARY)(next(pick)))
            else:
                values.append(choices.choice(BINARY)(*pick))
        return sum(values[-4:]) / 4

    y0, p = random.normal(size=(19, size)), random.normal(size=19)
    options = {"in_axes": {"y0": 0, "args": 0}, "steps": gee.FixedStep(n=20), "method": "gee2"}
    assert_agree(
        lambda backend: gee.solve_batch(f, (0, 1), y0, p, backend=backend, **options), 1e-11
    )


def pendulum_ends(t1):
    def f(t, y, push):
        return jnp.array([y[1], push * jnp.cos(t) - jnp.sin(y[0])])

    steps, options = gee.GlobalTol(1e-6, 1e-6), {"in_axes": {"args": 0}, "backend": "kernel"}
    return gee.solve_batch(f, (0, t1), np.ones(2), WS / 9, steps=steps, save_at=TIMES, **options).ys


@pytest.mark.cpu
@pytest.mark.parametrize("name", ["avx2", "no libmvec"])
@pytest.mark.long
def test_other_processors(name, monkeypatch):
    if (target := variant(name)) is None:
        pytest.skip("this processor cannot run that code")
    expected, used = pendulum_ends(3), []
    jax.clear_caches()
    monkeypatch.setattr(launch, "host", lambda: used.append(name) or target)
    np.testing.assert_allclose(pendulum_ends(3), expected, atol=1e-11)
    assert used
    jax.clear_caches()


@pytest.mark.cpu
@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-macosx"])
@pytest.mark.long
def test_assembles_for_aarch64(triple, monkeypatch):
    from gee_jax._backends.kernel import compiler, runtime

    arm, objects, write = Target(triple, "generic", "+neon", 16, "n"), [], compiler.write

    def for_both(program, width, target):
        objects.append(object_code(write(program, 4, arm).text, arm))
        return write(program, width, target)

    jax.clear_caches()
    monkeypatch.setattr(launch, "_kernel", launch._kernel.__wrapped__)
    monkeypatch.setattr(compiler, "write", for_both)
    jax.grad(lambda t1: pendulum_ends(t1).sum())(3.0)
    objects.append(object_code(runtime.source(Listener()), arm))
    # The number for AArch64 in an ELF file's header, and in a Mach-O file's.
    assert [code[18] == 183 or code[4:8] == b"\x0c\0\0\1" for code in objects] == [True] * 3


@pytest.mark.long
def test_the_probe_chooses_the_same_steps_on_both_back_ends():
    problem = get_problem("lorenz")

    def derivative(backend):
        def end(y0):
            options = {"method": "gee2", "steps": gee.LocalTol(1e-4, 1e-4), "backend": backend}
            return gee.solve(problem.f, (0, 1), y0, problem.args, **options).ys

        return jax.jvp(end, (np.array([1.0, 0, 0]),), (np.ones(3),))[1]

    np.testing.assert_allclose(derivative("kernel"), derivative("xla"), rtol=1e-9)
