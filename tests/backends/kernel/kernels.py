"""Runs any function as a kernel, a row in each lane."""

import dataclasses

import jax
import numpy as np

from gee_jax._backends.kernel import compiler, launch, schedule
from gee_jax._backends.kernel.target import host


def variant(name):
    """This processor, or one with less. None if it cannot run that one's code."""
    here = host()
    if name == "avx2":
        older = {"cpu": "haswell", "features": "", "vector_bytes": 32, "vector_isa": "d"}
        return dataclasses.replace(here, **older) if "+avx2" in here.features else None
    return dataclasses.replace(here, vector_isa=None) if name == "no libmvec" else here


def as_kernel(function, arrays, width=8, target=None):
    """The results for each row. An array of one row is shared."""
    target = target or host()

    @jax.jit
    def run(*x):
        layout = launch.layout_of(list(map(jax.typeof, x)))
        shapes = jax.tree.leaves(jax.eval_shape(function, *layout.shapes))
        program = compiler.trace(
            lambda: schedule.in_batches(layout, lambda _, x: jax.tree.leaves(function(*x)))
        )
        kernel = launch.assemble(compiler.write(program, width, target), target)
        results = [jax.ShapeDtypeStruct((len(x[0]), *s.shape), s.dtype) for s in shapes]
        return launch.call(kernel, list(x), results)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return list(map(np.asarray, run(*arrays)))


def on_xla(function, arrays):
    def one(row):
        return function(*(a[row % len(a)] for a in map(jax.numpy.asarray, arrays)))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        run = jax.jit(lambda rows: jax.lax.map(one, rows))
        return list(map(np.asarray, jax.tree.leaves(run(np.arange(len(arrays[0]))))))


def assert_same(found, expected, roundings=0, floor=0.0, name=""):
    """With no roundings allowed, zeros must agree in sign too."""
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype, name
        if a.dtype.kind in "fc" and roundings:
            share = roundings * np.finfo(a.dtype).eps
            np.testing.assert_allclose(a, b, rtol=share, atol=share * floor, err_msg=name)
        else:
            np.testing.assert_array_equal(a, b, err_msg=name)
        if a.dtype.kind == "f" and not floor:
            zeros = (a == 0) & (b == 0)
            np.testing.assert_array_equal(np.signbit(a[zeros]), np.signbit(b[zeros]), err_msg=name)
