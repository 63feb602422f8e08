"""Any small function over the rows of an array, as a kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend import core

from gee_jax._arrays import Array, Shape
from gee_jax._backends.kernel import compiler, launch
from gee_jax._backends.kernel.schedule import Layout, in_batches
from gee_jax._backends.kernel.target import host
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._pytrees import structure_of


def mapped(function: Callable[[Array], Any], row: Shape) -> Callable[[Array], Any]:
    """Like `jax.vmap`, on a CPU. It raises `Unsupported` for a function that is beyond it."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    leaves, structure = jax.tree.leaves(shapes), structure_of(shapes)
    target, layout = host(), Layout((row,), (True,), False)
    program = compiler.trace(partial(in_batches, layout, lambda _, x: core.jaxpr_as_fun(jaxpr)(*x)))
    if jaxpr.effects:
        raise Unsupported("effects, such as callbacks and printing")
    width = target.vector_bytes // row.dtype.itemsize
    kernel = launch.assemble(compiler.write(program, width, target), target)
    launch.loaded(kernel, width)

    def run(rows: Array) -> Any:
        results = [Shape((len(rows), *leaf.shape), leaf.dtype) for leaf in leaves]
        return structure.unflatten(launch.call(kernel, [rows], results))

    return run
