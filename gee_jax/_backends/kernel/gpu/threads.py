"""An operation as the LLVM module of a GPU kernel, in which each thread solves whole trajectories.

Each array of the call has its rows last, so that neighbouring threads touch neighbouring numbers.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gee_jax._backends.kernel import compiler
from gee_jax._backends.kernel.codegen.builder import BOOL, INDEX
from gee_jax._backends.kernel.codegen.tensors import (
    ALIGNMENT,
    Region,
    Stored,
    Tensor,
    Unrolled,
    dense_strides,
)
from gee_jax._backends.kernel.emitter import Compilation, Emitter, Rule
from gee_jax._backends.kernel.graph import Op
from gee_jax._backends.kernel.schedule import Layout, serve_one
from gee_jax._backends.kernel.target import Target
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._solver.derivatives.operations import Operation

NAME = "gee_solve"
# The oldest card that CUDA 13 supports. The driver compiles its PTX for any later one.
NVIDIA = Target("nvptx64-nvidia-cuda", "sm_75", "+ptx70", vector_bytes=8, vector_isa=None)
# Even at 255 registers a thread, a core holds two blocks of this size.
BLOCK, WARP = 128, 32
# A thread's arrays live in its local memory up to this size. The driver sets that aside for all
# threads that a card can hold, outside XLA's pool: 3.6 GB on an A100 at this limit.
_LOCAL_BYTES = 1 << 14
# Larger ones live in a buffer from XLA. As many threads as fit in this take the rows in turns.
_SCRATCH_BYTES = 1 << 30


class Grid(NamedTuple):
    """A module, and how to launch it. Its last parameter is a buffer of `scratch` bytes, if any."""

    text: str
    blocks: int
    block: int
    scratch: int


def _array(
    emitter: Emitter, number: int, dtype: np.dtype, shape: Sequence[int], rows: int | None
) -> Stored:
    """This thread's row of one of the call's arrays, or all of one that has no `rows`."""
    region = Region(emitter.code.parameter(f"a{number}"), 0, per_lane=False, version=None)
    strides = tuple(stride * (rows or 1) for stride in dense_strides(shape))
    first = Stored(region, dtype, tuple(shape), strides)
    return emitter.memory.shifted(first, emitter.code.parameter("row", INDEX)) if rows else first


def _claim(size: int, emitter: Emitter, op: Op, wanted: Tensor) -> list[Tensor]:
    inputs = [
        _array(emitter, i, node.dtype, node.shape, size if own else None)
        for i, (node, own) in enumerate(zip(op.outputs[1:], op.params["own_rows"]))
    ]
    return [Unrolled.of([emitter.code.constant(True, BOOL)], BOOL), *inputs]


def _deliver(size: int, emitter: Emitter, op: Op, done: Tensor, *results: Tensor) -> list[Tensor]:
    for number, x in enumerate(results, op.params["first"]):
        if x.size:
            emitter.memory.write(_array(emitter, number, x.dtype, x.shape, size), x)
    return []


def _park(emitter: Emitter, op: Op, x: Tensor) -> Tensor:
    """The array in memory, which leaves the registers to the loop that follows."""
    if isinstance(x, Stored):
        return x
    place = emitter.memory.allocate(x.dtype, x.shape, per_lane=False)
    place = dataclasses.replace(place, region=dataclasses.replace(place.region, volatile=True))
    emitter.memory.write(place, x)
    return place


def write(operation: Operation, layout: Layout, results: int, size: int) -> Grid:
    """The kernel for a batch of this size, with this many arrays of results."""
    rules = compiler.RULES | {
        "gee_claim": Rule(partial(_claim, size)),
        "gee_deliver": Rule(partial(_deliver, size)),
        "gee_park": Rule(_park),
    }
    program = compiler.trace(partial(serve_one, operation, layout), rules)
    arrays = ", ".join(f"ptr noalias %a{i}" for i in range(len(layout.shapes) + results))

    def written(threads: int) -> Compilation:
        emitter = Emitter(Compilation(NVIDIA, 1, rules, threads))
        emitter.run(program, [])
        header = f"internal void @solve(ptr %worker, ptr %workspace, i64 %row, {arrays})"
        emitter.code.finish(f"{header} alwaysinline nounwind")
        return emitter.compilation

    compilation = written(1)
    if compilation.workspace.size <= _LOCAL_BYTES:
        return _grid(compilation, arrays, size, BLOCK, math.ceil(size / BLOCK))
    compilation = written(WARP)
    warps = _SCRATCH_BYTES // (WARP * compilation.workspace.size)
    if not warps:
        raise Unsupported(f"{compilation.workspace.size / 1e6:,.0f} MB of arrays for each thread")
    return _grid(compilation, arrays, size, WARP, min(warps, math.ceil(size / WARP)))


def _grid(compilation: Compilation, arrays: str, size: int, block: int, blocks: int) -> Grid:
    """The module with an entry, which takes each thread through its rows."""
    each, shared = compilation.workspace.size, compilation.workspace.threads > 1
    takes_turns = blocks * block < size
    register = "call i32 @llvm.nvvm.read.ptx.sreg"
    workspace = (
        f"%warp = udiv i64 %first, {WARP}\n"
        f"%workspace = getelementptr [{WARP * each} x i8], ptr %scratch, i64 %warp"
        if shared
        else f"%workspace = alloca [{each} x i8], align {ALIGNMENT}"
    )
    entry = f"""
define internal i64 @thread() alwaysinline nounwind {{
  %block = {register}.ctaid.x()
  %within = {register}.tid.x()
  %start = mul i32 %block, {block}
  %number = add i32 %start, %within
  %wide = zext i32 %number to i64
  ret i64 %wide
}}
define ptx_kernel void @{NAME}({arrays}{", ptr noalias %scratch" * shared}) nounwind {{
entry:
  %first = call i64 @thread()
  {workspace}
  br label %test
test:
  %row = phi i64 [%first, %entry]{", [%next, %solving]" * takes_turns}
  %inside = icmp ult i64 %row, {size}
  br i1 %inside, label %solving, label %done
solving:
  call void @solve(ptr null, ptr %workspace, i64 %row, {arrays.replace(" noalias", "")})
  %next = add i64 %row, {blocks * block}
  br label %{"test" if takes_turns else "done"}
done:
  ret void
}}
"""
    return Grid(compilation.module.text() + entry, blocks, block, shared * blocks * block * each)
