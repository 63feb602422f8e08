"""XLA takes over wherever the kernel cannot start or compile. The failures are mocks."""

import jax
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._backends.kernel import compiler
from gee_jax._backends.kernel.emitter import Rule
from tests.helpers import decay, finish, start_python

pytestmark = pytest.mark.cpu

QUICK = {"method": "gee2", "steps": gee.FixedStep(n=200)}
SOLVES = """
import jax.numpy as jnp, gee_jax as gee
def solve(backend="auto"):
    options = {"method": "gee2", "steps": gee.FixedStep(n=9), "backend": backend}
    return gee.solve(lambda t, y, _: jnp.cos(y), (0, 1), 0.0, throw=False, **options).corrected[0]
def check(value):
    assert abs(value - 0.86577) < 1e-3
"""
EDITED_HEADER = """
import sys, jax
from pathlib import Path
text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
header = Path(sys.argv[1], "xla/ffi/api/c_api.h")
header.parent.mkdir(parents=True)
header.write_text(text.replace({!r}, {!r}))
jax.ffi.include_dir = lambda: sys.argv[1]
"""
FAILURES = {
    "no JIT here": """
import llvmlite.binding as llvm
def broken(*_): raise RuntimeError("no JIT here")
llvm.create_mcjit_compiler = broken
""",
    "LLVM does not load": "import sys; sys.modules['llvmlite.binding'] = None",
    "XLA_FFI_ThreadPool_Schedule": EDITED_HEADER.format("ThreadPool_Schedule", "Other_Schedule"),
    "version 1.": EDITED_HEADER.format("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1"),
}


@pytest.mark.parametrize("cause", FAILURES)
@pytest.mark.long
def test_a_runtime_that_cannot_start_gives_one_warning(cause, tmp_path):
    script = FAILURES[cause] + SOLVES + "check(solve()), check(solve('xla'))"
    output = finish(start_python("-W", "always::RuntimeWarning", "-c", script, tmp_path))
    assert output.count("gee-jax uses XLA alone") == 1 and cause in output


def test_a_rule_that_fails_leaves_the_solve_to_xla(monkeypatch):
    def f(t, y, _):
        return -y * (1 + 0 * jax.numpy.arctanh(t / 2))

    monkeypatch.setitem(compiler.RULES, "atanh", Rule(lambda *_: 1 / 0))
    with pytest.warns(RuntimeWarning, match="compiler fails .ZeroDivisionError"):
        assert gee.solve(f, (0, 1), 1.0, **QUICK).corrected[0] == pytest.approx(np.exp(-1))
    with pytest.raises(ValueError, match="compiler fails.*Give backend"):
        gee.solve(f, (0, 1), 1.0, backend="kernel", **QUICK)


def test_the_variable_keeps_native_code_out(monkeypatch):
    monkeypatch.setenv("GEE_JAX_BACKEND", "xla")
    script = SOLVES + "import sys; check(solve()); assert 'llvmlite' not in sys.modules"
    assert "Warning" not in finish(start_python("-c", script))
    monkeypatch.setenv("GEE_JAX_BACKEND", "xal")
    with pytest.raises(ValueError, match="GEE_JAX_BACKEND is 'xal'. Did you mean 'xla'"):
        gee.solve(decay, (0, 1), 1.0, 1.0)


@pytest.mark.long
def test_a_stored_executable_links_its_functions(tmp_path):
    head = (
        SOLVES
        + "import jax, pickle, sys; from jax.experimental import serialize_executable as se\n"
    )
    store = "pickle.dump(se.serialize(jax.jit(solve).lower().compile()), open(sys.argv[1], 'wb'))"
    load = "gee.solve(lambda t, y, _: -y, (0, 1), 1.0, method='gee2')\n"
    load += "check(se.deserialize_and_load(*pickle.load(open(sys.argv[1], 'rb')))())"
    for script in (store, load):
        finish(start_python("-c", head + script, tmp_path / "program"))


def test_an_exit_handler_can_solve():
    script = (
        SOLVES + "import atexit; atexit.register(lambda: print(check(solve()), 'done')); solve()"
    )
    assert finish(start_python("-c", script)).strip() == "None done"
