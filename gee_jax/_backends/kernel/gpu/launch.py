"""An operation on a batch, as one launch of a GPU kernel from XLA."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Arrays, Shape
from gee_jax._backends.kernel.codegen.libm import LIBDEVICE
from gee_jax._backends.kernel.gpu import threads
from gee_jax._backends.kernel.gpu.toolkit import find_in_toolkit
from gee_jax._backends.kernel.launch import layout_of
from gee_jax._backends.kernel.schedule import Layout
from gee_jax._backends.kernel.target import LLVM_LOCK, llvm, parsed
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.derivatives.operations import Operation, Shaped, size_of, summed_to

# A kernel's parameters may fill 4 KB.
_MOST_ARRAYS = 512
# Threads are numbered in 32 bits.
_MOST_ROWS = 2**31 - 1


@lru_cache(maxsize=16)
def ptx_of(text: str) -> str:
    """A module, linked with the functions that it needs from libdevice, and compiled."""
    with LLVM_LOCK, parsed(text, threads.NVIDIA) as (module, context, generator):
        if LIBDEVICE in text:
            _link_libdevice(module, context)
        # This moves arrays from local memory to registers, and finds which pointers are global.
        builder = llvm().create_pass_builder(generator, llvm().create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
        return generator.emit_assembly(module)


def _link_libdevice(module: Any, context: Any) -> None:
    code = find_in_toolkit("nvvm/libdevice/libdevice.10.bc").read_bytes()
    library = llvm().parse_bitcode(code, context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    module.verify()
    for function in module.functions:
        if function.is_declaration and function.name.startswith(LIBDEVICE):
            raise Unsupported(f"the function {function.name}, which libdevice lacks")
        if not function.is_declaration and function.name != threads.NAME:
            function.linkage = "internal"


def launch(grid: threads.Grid, x: Arrays, results: Sequence[Shape]) -> Arrays:
    """The one call that is internal to XLA. The kernel gets the inputs, and then the results."""
    sizes = {"grid_x": grid.blocks, "block_x": grid.block, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results)(  # type: ignore[return-value]
        *x,
        name=threads.NAME,
        kernel_type="ptx",
        kernel_data=ptx_of(grid.text),
        **{name: np.int32(size) for name, size in sizes.items()},
    )


@lru_cache(maxsize=16)
def _grid(operation: Operation, layout: Layout, results: int, size: int, x64: bool) -> threads.Grid:
    return threads.write(operation, layout, results, size)


def prepare(operation: Operation, x: Shaped) -> Callable[[Arrays], Arrays]:
    """Write an operation for inputs of these shapes, and return the function that runs it."""
    size, shapes = size_of(x), operation.shapes(x)
    if len(x) + len(shapes) >= _MOST_ARRAYS or size > _MOST_ROWS:
        raise Unsupported(f"{len(x) + len(shapes)} arrays of {size:,} rows in one launch")
    grid = _grid(operation, layout_of(x), len(shapes), size, jax.enable_x64.value)
    ptx_of(grid.text)
    results = [Shape((*shape.shape[1:], size), shape.dtype) for shape in shapes]
    scratch = [Shape((grid.scratch,), np.uint8)] * bool(grid.scratch)

    def run(x: Arrays) -> Arrays:
        found = launch(grid, [jnp.moveaxis(a, 0, -1) for a in x], results + scratch)
        return [summed_to(jnp.moveaxis(a, -1, 0), s.shape[0]) for a, s in zip(found, shapes)]

    return run
