"""Runs a GPU kernel's own IR on the host, one thread of its grid after another."""

import ctypes
import re

import jax
import numpy as np

from gee_jax._backends.kernel import target

GUARD, POISON = 256, 0xA5
REGISTERS = """
@ctaid = global i32 0
@tid = global i32 0
define i32 @read.ctaid.x() { %x = load i32, ptr @ctaid  ret i32 %x }
define i32 @read.tid.x() { %x = load i32, ptr @tid  ret i32 %x }
"""


def for_the_host(text):
    """Only the special registers and libdevice's functions are replaced."""
    for name in set(re.findall(r"__nv_(\w+)", text)):
        assert target.links(name)
    text = text.replace("__nv_", target.PREFIX).replace("ptx_kernel ", "")
    return text.replace("llvm.nvvm.read.ptx.sreg", "read") + REGISTERS


def guarded(shape):
    """Poisoned memory with a margin on either side, and the array within it."""
    raw = np.full(shape.size * shape.dtype.itemsize + 2 * GUARD, POISON, np.uint8)
    return raw, raw[GUARD : len(raw) - GUARD].view(shape.dtype).reshape(shape.shape)


def run_grid(grid, inputs, results):
    engine = target.load(target.object_code(for_the_host(grid.text), target.host(), 1))
    block, thread = (
        ctypes.c_int32.from_address(engine.get_global_value_address(name))
        for name in ("ctaid", "tid")
    )
    raws, outputs = zip(*map(guarded, results))
    arrays = [*(np.array(a, order="C") for a in inputs), *outputs]
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))
    kernel = signature(engine.get_function_address("gee_solve"))
    touched = [np.zeros(len(raw), bool) for raw in raws]
    for block.value in range(grid.blocks):
        for thread.value in reversed(range(grid.block)):
            # A few threads stand for all in the check that none writes where another has.
            before = [raw.copy() for raw in raws] if thread.value < 3 else []
            kernel(*(a.ctypes.data for a in arrays))
            for old, raw, others in zip(before, raws, touched):
                assert not (others & (old != raw)).any()
            if thread.value == 3 or before:
                touched = [raw != POISON for raw in raws]
    for raw in raws:
        assert (raw[:GUARD] == POISON).all() and (raw[-GUARD:] == POISON).all()
    for given, copy in zip(inputs, arrays):
        np.testing.assert_array_equal(given, copy)
    return list(outputs)


def launch(grid, x, results):
    """Stands in for the launch on a GPU."""
    x64 = jax.enable_x64.value

    def run(*inputs):
        with jax.enable_x64(x64):
            return run_grid(grid, inputs, results)

    return jax.pure_callback(run, results, *x)
