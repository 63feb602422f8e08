"""What native code could get wrong: memory, stacks, caches, threads and signals."""

import ctypes
import gc
import mmap
import signal
import sys
import time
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


ENDLESS = """
import signal, sys, jax, jax.numpy as jnp, numpy as np, gee_jax as gee
jax.config.update("jax_enable_x64", True)
def f(t, y, _):
    return jnp.cos(y)
def run(n, y0):
    options = {"steps": gee.FixedStep(n=n), "max_steps": 2 * 10**9, "backend": sys.argv[1]}
    return (gee.solve_batch if y0.ndim else gee.solve)(f, (0, 1), y0, **options).corrected.sum()
y0 = np.zeros(()) if "single" in sys.argv else np.zeros(2000)
run = jax.grad(run, 1) if "grad" in sys.argv else run
run = jax.jit(run) if "jit" in sys.argv else run
run(np.array(9), y0).block_until_ready()
# As a notebook does before each cell.
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


def interrupt(process, cue):
    """Sends Ctrl-C once the process is at work. Being deaf to it would take it hours."""
    try:
        assert cue in process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        return process.communicate(timeout=30)[0]
    finally:
        process.kill()


@pytest.mark.parametrize(
    "how", ["kernel", "kernel jit", "kernel single jit grad", "xla", "xla single jit grad"]
)
def test_ctrl_c_ends_a_solve_and_the_next_one_works(how):
    script = f"""{ENDLESS}
try:
    print("started", flush=True)
    float(run(np.array(2 * 10**9), y0))
except KeyboardInterrupt:
    print("then", round(float(run(np.array(9), y0)) / y0.size, 4))
"""
    output = interrupt(start_python("-c", script, *how.split()), "started")
    assert (
        output.strip() == f"then {1 / np.cosh(1) if 'grad' in how else np.arctan(np.sinh(1)):.4f}"
    )


def test_ctrl_c_ends_threads_that_had_not_begun_to_solve():
    script = f"""{ENDLESS}
import time
module = sys.modules["gee_jax._batch.solve_batch"]
solve = module.solve_rows_eagerly
def late(*arguments):
    print("started", flush=True)
    time.sleep(1.5)
    return solve(*arguments)
module.solve_rows_eagerly, module.usable_cores = late, lambda: 2
try:
    run(np.array(2 * 10**9), y0)
except KeyboardInterrupt:
    print("stopped")
"""
    assert "stopped" in interrupt(start_python("-c", script, "xla"), "started")


def test_a_program_with_its_own_handler_finishes_its_solve():
    script = f"""{ENDLESS}
import os, threading
signal.signal(signal.SIGINT, lambda *_: print("noted"))
done = threading.Event()
def pester():
    while not done.wait(0.01):
        os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=pester).start()
print("result", round(float(run(np.array(10**4), y0)) / y0.size, 4))
done.set()
"""
    output = finish(start_python("-c", script, "kernel"))
    assert "noted" in output and f"result {np.arctan(np.sinh(1)):.4f}" in output


def test_ctrl_c_ends_the_command(tmp_path):
    model = "def f(t, y, args):\n    print('traced', flush=True)\n    return 1 - y * y"
    (tmp_path / "slow.py").write_text(model)
    arguments = "solve slow.py:f --t-span 0 1 --y0 0 --sweep y0[0]=0:1:999"
    arguments += " --steps 2000000000 --quiet --out a.npz"
    # Tests that run in the background would pass on their deafness to Ctrl-C.
    script = "import signal, runpy; signal.signal(2, signal.default_int_handler);"
    script += "runpy.run_module('gee_jax', run_name='__main__')"
    process = start_python("-c", script, *arguments.split(), cwd=tmp_path)
    time.sleep(2)
    assert "gee-jax: interrupted" in interrupt(process, "traced")
    assert process.returncode == 130 and not list(tmp_path.glob("*.npz"))
