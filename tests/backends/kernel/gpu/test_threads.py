"""The GPU's kernel on a simulated grid of threads, against XLA and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._backends.kernel import launch as cpu_launch
from gee_jax._backends.kernel.gpu import launch, threads
from gee_jax.problems import get_problem
from tests.backends.kernel.gpu import simulated_gpu
from tests.backends.test_agreement import FEATURES, TIMES, WS, assert_agree, sweep
from tests.helpers import CHEAP, wave

pytestmark = pytest.mark.cpu


@pytest.fixture(autouse=True)
def grids(monkeypatch):
    """The launches that were simulated."""
    seen = []
    monkeypatch.setattr(cpu_launch, "prepare", launch.prepare)
    monkeypatch.setattr(launch, "ptx_of", len)
    monkeypatch.setattr(launch, "_grid", launch._grid.__wrapped__)
    monkeypatch.setattr(launch, "launch", lambda *x: seen.append(x[0]) or simulated_gpu.launch(*x))
    jax.clear_caches()
    yield seen
    jax.clear_caches()
    assert seen


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.long
def test_every_output_and_count(feature, grids):
    assert_agree(lambda backend: sweep(WS, backend, **FEATURES[feature]))
    assert len(grids) == 1


@pytest.mark.parametrize("size", [1, 2, 128, 129])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.mostly_long
def test_any_size_of_batch(size, dtype):
    def f(t, y, w):
        return jnp.fmod(w, 9) * jnp.cos(w * t) * y

    w, options = WS[:size].astype(dtype), {"in_axes": {"args": 0}, "backend": "kernel"}
    sols = gee.solve_batch(f, (0, 3), dtype(1), w, steps=gee.GlobalTol(0, 1e-4), **options)
    np.testing.assert_allclose(sols.ys[:, 0], np.exp(np.sin(3.0 * w)), atol=1e-4)


@pytest.mark.parametrize("feature", ["global", "events"])
@pytest.mark.long
def test_derivatives_of_both_modes(feature):
    def loss(ws, backend):
        return (jnp.nan_to_num(sweep(ws, backend, **FEATURES[feature]).corrected) ** 2).sum()

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_agree(lambda backend: gradient(WS, backend), 1e-8)
    _, slope = jax.jvp(lambda ws: loss(ws, "kernel"), (WS,), (WS,))
    assert slope == pytest.approx(float(gradient(WS, "kernel") @ WS), rel=1e-9)


@pytest.mark.long
def test_threads_that_share_scratch_memory_take_the_rows_in_turns(grids, monkeypatch):
    monkeypatch.setattr(threads, "_SCRATCH_BYTES", 1 << 23)
    f, y0 = get_problem("lorenz96").f, 8 + np.random.default_rng(0).normal(size=(70, 40))

    def loss(y0, forcing, backend):
        options = {"method": CHEAP, "save_at": [0.1, 0.2], "backend": backend}
        options["steps"] = gee.FixedStep(0.0015)
        return (gee.solve_batch(f, (0, 0.2), y0, {"forcing": forcing}, **options).ys ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss, (0, 1)), static_argnums=2)
    assert_agree(lambda backend: both(y0, 8.0, backend))
    assert grids[-1].scratch and grids[-1].blocks * grids[-1].block < len(y0)


@pytest.mark.long
def test_a_complex_pytree_and_a_table_in_scratch_memory(grids, monkeypatch):
    monkeypatch.setattr(threads, "_LOCAL_BYTES", 0)
    y0 = {"z": np.random.default_rng(0).normal(size=(37, 12)) + 0j, "x": np.ones(37)}

    def f(t, y, table):
        return {"z": 1j * jnp.roll(y["z"], 1), "x": -jnp.interp(t, TIMES, table) * y["x"]}

    options = {"method": CHEAP, "save_at": TIMES / 3}
    table = wave(TIMES, 1.0)[:, 0]
    assert_agree(lambda backend: gee.solve_batch(f, (0, 1), y0, table, backend=backend, **options))
    assert grids[0].scratch
