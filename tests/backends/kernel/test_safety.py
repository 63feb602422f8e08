"""What native code could get wrong: memory, stacks, caches and threads."""

import ctypes
import gc
import mmap
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._backends import compiled
from gee_jax._backends.kernel import runtime
from tests.backends.kernel.kernels import as_kernel
from tests.helpers import CHEAP, decay, finish, start_python

pytestmark = pytest.mark.cpu

QUICK = {"method": "gee2", "steps": gee.FixedStep(n=200)}
linux = pytest.mark.skipif(sys.platform != "linux", reason="it asks Linux")


def before_a_guard_page(values):
    """The values as a JAX array that ends where memory may not be touched."""
    memory = mmap.mmap(-1, 2 * mmap.PAGESIZE)
    whole = np.frombuffer(memory, np.uint8)
    array = (
        whole[mmap.PAGESIZE - values.nbytes : mmap.PAGESIZE]
        .view(values.dtype)
        .reshape(values.shape)
    )
    array[:] = values
    guard = ctypes.c_void_p(whole.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    placed = jnp.from_dlpack(array)
    assert placed.unsafe_buffer_pointer() == array.ctypes.data
    return placed


@linux
def test_tail_lanes_and_wild_indices_stay_within_their_arrays():
    rows, table = np.arange(24.0).reshape(3, 8), np.arange(8.0)[None]
    arrays = [before_a_guard_page(rows), before_a_guard_page(table)]
    (found,) = as_kernel(lambda row, table: row + table[row[0].astype(int) * 10**6], arrays, 16)
    np.testing.assert_array_equal(found, rows + np.array([[0], [7], [7]]))


def test_an_idle_lane_cannot_keep_a_loop_of_f_going():
    def f(t, y, step):
        return -y * jax.lax.while_loop(lambda x: x < 1, lambda x: x + step, 0.0)

    sols = gee.solve_batch(f, (0, 1), 1.0, np.full(5, 0.25), in_axes={"args": 0}, backend="kernel")
    np.testing.assert_allclose(sols.corrected, np.exp(-1), rtol=1e-6)


@pytest.mark.long
def test_a_large_frame_on_a_small_stack():
    """All terms are live at once in each of 8 lanes, which spills far more than the thread has."""
    script = """
import threading, jax, jax.numpy as jnp, numpy as np, gee_jax as gee
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
def f(t, y, _):
    def wide(z):
        terms = [z * (1 + i / 64) for i in range(600)]
        total = sum(terms)
        return sum(term * total for term in terms) / (total * sum(1 + i / 64 for i in range(600)))
    return -jax.lax.map(wide, y, batch_size=8)
run = jax.jit(lambda y0: gee.solve_batch(f, (0, 1), y0, method="gee2", backend="kernel").corrected)
y0, found = jnp.ones((8, 8)), []
run(y0), run(y0)
threading.stack_size(1 << 17)
thread = threading.Thread(target=lambda: found.append(np.asarray(run(y0))))
thread.start()
thread.join()
np.testing.assert_allclose(found[0], np.exp(-1), rtol=1e-5)
"""
    finish(start_python("-c", script))


@pytest.mark.long
def test_the_persistent_cache_binds_each_program_to_its_own_kernel(tmp_path):
    script = """
import sys, jax, numpy as np, gee_jax as gee
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_log_compiles", True)
for k in map(float, sys.argv[2:]):
    sol = gee.solve(lambda t, y, _: -y ** int(k), (0, 1), 1.0, backend="kernel")
    assert abs(sol.corrected[0] - {1: np.exp(-1), 2: 0.5, 3: 3**-0.5}[k]) < 1e-5
"""
    finish(start_python("-c", script, tmp_path, 1, 2))
    assert (
        finish(start_python("-c", script, tmp_path, 3, 2, 1)).count("cache hit for 'jit_solve") == 2
    )


def with_power(n):
    """A program of its own for each n, whose solution from 1 is `exp(-t)`."""
    return lambda t, y, _: -y * (1 + 0 * t) ** n


@linux
@pytest.mark.long
def test_compiled_solvers_are_freed_and_come_back():
    def mappings_after(powers):
        for n in powers:
            gee.solve(with_power(n), (0, 1), 1.0, **QUICK)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    first = jax.jit(lambda y0: gee.solve(with_power(1), (0, 1), y0, **QUICK).corrected[0])
    first(1.0)
    kept = max(compiled.KEPT, runtime.LOADED_KERNELS)
    full = mappings_after(range(2, kept + 4))
    assert mappings_after(range(kept + 4, kept + 34)) - full < 30
    assert first(2.0) == pytest.approx(2 * np.exp(-1), rel=1e-6)


def test_threads_solve_at_once():
    def run(k):
        with jax.enable_x64(True):
            y0 = np.linspace(0, 1, 500 + k % 2)
            return gee.solve_batch(decay, (0, 1), y0, k / 8, method=CHEAP).corrected[-1, 0]

    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_allclose(
            list(pool.map(run, range(60))), np.exp(-np.arange(60) / 8), atol=1e-5
        )
