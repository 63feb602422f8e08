"""What JAX users expect of any function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay

QUICK = {"method": CHEAP, "steps": gee.FixedStep(n=4)}
PADDED = {"save_at": "steps", "dense": True, "max_steps": 99, "event": lambda t, y, k: y + 1}


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad])
@pytest.mark.mostly_long
def test_debug_nans_passes_a_healthy_solve_and_catches_a_nan_in_f(transform):
    def run(f, y0):
        sol = gee.solve(f, (0, 1), y0, 1.0, method=CHEAP, throw=False, **PADDED)
        return sol.evaluate(1.0).ys if transform is jax.grad else sol

    with jax.debug_nans(True):
        found = transform(lambda y0: run(decay, y0))(1.0)
        end = found if transform is jax.grad else found.evaluate(1.0).ys
        assert end == pytest.approx(np.exp(-1), rel=1e-4)
        with pytest.raises(FloatingPointError):
            transform(lambda y0: run(lambda t, y, k: jnp.sqrt(-y), y0))(1.0)


@pytest.mark.long
def test_ordered_effects_keep_their_order():
    seen = []

    def f(t, y, k):
        jax.experimental.io_callback(
            lambda *x: seen.append(tuple(map(float, x))), None, k, t, ordered=True
        )
        return -k * y

    gee.solve_batch(f, (0, 1), 1.0, np.arange(300.0) / 300, in_axes={"args": 0}, **QUICK)
    jax.effects_barrier()
    ks = [k for k, _ in seen]
    assert ks == sorted(ks) and len(set(ks)) == 300 and (0.0, 0.5) in seen


@pytest.mark.long
def test_a_ref_that_f_writes():
    calls = jax.new_ref(0)

    def f(t, y, k):
        calls[...] += 1
        return -k * y

    sol = gee.solve(f, (0, 1), 1.0, 1.0, method=CHEAP)
    assert calls[...] == int(sol.stats.evals)
    sols = gee.solve_batch(f, (0, 1), np.ones(3), 1.0, method=CHEAP)
    assert calls[...] == 4 * int(sol.stats.evals)
    np.testing.assert_allclose(sols.corrected, np.exp(-1), rtol=1e-5)


@pytest.mark.long
def test_a_ref_that_f_reads():
    rate = jax.new_ref(1.0)

    def end(y0):
        return gee.solve(lambda t, y, _: -rate[...] * y, (0, 1), y0, method=CHEAP).corrected[0]

    for k in (1.0, 2.0):
        rate[...] = k
        np.testing.assert_allclose(jax.value_and_grad(end)(1.0), np.exp(-k), rtol=1e-4)


def test_many_random_keys():
    keys = jax.random.split(jax.random.key(0), 2000)
    sols = gee.solve_batch(
        lambda t, y, key: -jax.random.uniform(key) * y,
        (0, 1),
        1.0,
        keys,
        in_axes={"args": 0},
        **QUICK,
    )
    np.testing.assert_allclose(
        sols.ys[:, 0], np.exp(-jax.vmap(jax.random.uniform)(keys)), rtol=1e-2
    )


def test_threads_keep_the_callers_settings(caplog):
    jax.clear_caches()
    with jax.log_compiles(), jax.enable_x64(False):
        sols = gee.solve_batch(decay, (0, 1), np.ones(5000), 1.0, backend="xla", **QUICK)
    assert sols.ys.dtype == np.float32 and "Compiling jit(_solve_rows)" in caplog.text


def test_export_says_to_turn_throwing_off():
    with pytest.raises(ValueError, match="throw=False"):
        jax.export.export(jax.jit(lambda k: gee.solve(decay, (0, 1), 1.0, k, **QUICK).ys))(1.0)


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_matrix_products_keep_all_digits_unless_the_user_chose(chosen):
    def run(matrix):
        with jax.default_matmul_precision(chosen):
            y0 = np.ones(2, np.float32)
            return gee.solve(lambda t, y, m: m @ y, (0, 1), y0, matrix, throw=False).ys

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(np.eye(2, dtype=np.float32))
    assert ("HIGHEST" in text.mlir_module()) == (chosen is None)
