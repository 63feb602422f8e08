"""An operation on a batch, as one call of a kernel from XLA."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._arrays import Arrays, Shape, bytes_of
from gee_jax._backends.kernel import compiler, runtime
from gee_jax._backends.kernel.schedule import Layout, serve
from gee_jax._backends.kernel.target import Target, host, object_code
from gee_jax._backends.kernel.unsupported import COMPILER_FAILURE, Unsupported, declining
from gee_jax._cores import usable_cores
from gee_jax._solver.derivatives.operations import (
    Operation,
    Shaped,
    Solve,
    one_row,
    size_of,
    summed_to,
)
from gee_jax._solver.steppers.linear.elimination import stored_entries

# A step of a state this small is a chain of dependent instructions, which leaves the processor
# room for a second vector of lanes.
_TWO_VECTORS = 4
# Fewer trajectories than this run faster one by one than in a vector that is mostly idle.
FEWEST_FOR_LANES = 3
# All lanes hold their inputs and results in the workspace. Past this, one lane runs at a time.
_LANE_BYTES = 1 << 22
# Likewise past this many entries in a stiff step's factors, when all lanes would need a gigabyte.
_MOST_FACTOR_ENTRIES = 1 << 18
# Offsets into the workspace must fit the 32 bits of a gather's indices.
_MOST_WORKSPACE = 2**31 - 1


class Kernel(NamedTuple):
    """Object code, and what `compiler.Source` says of it."""

    code: bytes
    width: int
    workspace: int
    frame: int


def assemble(source: compiler.Source, target: Target) -> Kernel:
    """Compile a kernel."""
    if source.workspace > _MOST_WORKSPACE:
        raise Unsupported(f"{source.workspace / 1e9:,.1f} GB of arrays for each thread")
    with declining(COMPILER_FAILURE):
        return Kernel(object_code(source.text, target), *source[1:])


def layout_of(x: Shaped, ordered: bool = False) -> Layout:
    """The layout of a call with these inputs."""
    return Layout(one_row(x), tuple(i == 0 or a.shape[0] > 1 for i, a in enumerate(x)), ordered)


def _width(operation: Operation, x: Shaped, target: Target) -> int:
    plan, size = operation.plan, size_of(x)
    own = [a for a in x if a.shape[0] > 1]
    if size < FEWEST_FOR_LANES or bytes_of(one_row([*own, *operation.shapes(x)])) > _LANE_BYTES:
        return 1
    structure = plan.stepper.info.structure
    if structure and stored_entries(structure, entry_by_entry=True) > _MOST_FACTOR_ENTRIES:
        return 1
    lanes = target.vector_bytes // plan.model.time_dtype.itemsize
    roomy = isinstance(operation, Solve) and plan.model.components <= _TWO_VECTORS
    return 2 * lanes if roomy and size >= 4 * lanes * usable_cores() else lanes


# A kernel does not depend on the size of its batch, so one may serve many of XLA's programs.
@lru_cache(maxsize=runtime.LOADED_KERNELS)
def _kernel(operation: Operation, layout: Layout, width: int, target: Target, x64: bool) -> Kernel:
    program = compiler.trace(partial(serve, operation, layout, width))
    return assemble(compiler.write(program, width, target), target)


def loaded(kernel: Kernel, size: int) -> bytes:
    """Make a kernel ready, and give the attribute for its call on a batch of this size."""
    threads = min(usable_cores(), math.ceil(size / kernel.width))
    code, width, workspace, frame = kernel
    attribute = runtime.packed(code, size, width, threads, workspace, frame)
    with declining("a program that cannot be loaded"):
        runtime.runtime().load(attribute)
    return attribute


def call(kernel: Kernel, x: Arrays, results: Sequence[Shape]) -> Arrays:
    """Run a kernel on all rows, with all usable cores."""
    attribute = loaded(kernel, size_of(x))
    return list(jax.ffi.ffi_call(runtime.KERNEL_CALL, results)(*x, kernel=attribute))


def prepare(operation: Operation, x: Shaped) -> Callable[[Arrays], Arrays]:
    """Compile an operation for inputs of these shapes, and return the function that runs it."""
    target, size, shapes = host(), size_of(x), operation.shapes(x)
    runtime.runtime()
    width, attempts = _width(operation, x, target), operation.problem(x).expected_attempts
    ordered = attempts is not None and attempts.shape[0] > width > 1
    kernel = _kernel(operation, layout_of(x, ordered), width, target, jax.enable_x64.value)
    loaded(kernel, size)

    def run(x: Arrays) -> Arrays:
        # The longest come first, so that the threads finish together.
        attempts = operation.problem(x).expected_attempts
        order = (
            [jnp.argsort(~attempts).astype(jnp.int32)] if ordered and attempts is not None else []
        )
        results = call(kernel, [*x, *order], [Shape((size, *s.shape[1:]), s.dtype) for s in shapes])
        return [summed_to(result, shape.shape[0]) for result, shape in zip(results, shapes)]

    return run
