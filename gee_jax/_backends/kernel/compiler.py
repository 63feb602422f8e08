"""From a program for one lane to machine code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from gee_jax._backends.kernel import graph
from gee_jax._backends.kernel.analysis import pruned
from gee_jax._backends.kernel.emitter import Compilation, Emitter, Rule
from gee_jax._backends.kernel.rules import control, elementwise, indexing, reductions, rows, shapes
from gee_jax._backends.kernel.target import Target
from gee_jax._backends.kernel.unsupported import COMPILER_FAILURE, declining

RULES = {
    name: rule
    for module in (elementwise, shapes, indexing, reductions, control, rows)
    for name, rule in module.RULES.items()
}


class Source(NamedTuple):
    """A module whose function `kernel(worker, workspace, buffers)` is one thread's work.

    Attributes:
        workspace, frame: The bytes of scratch memory that it needs, and a bound on its stack.
    """

    text: str
    width: int
    workspace: int
    frame: int


def flatten(jaxpr: Any, rules: dict[str, Rule] = RULES) -> graph.Graph:
    """The operations of a program that matter, all of which have a rule."""
    with declining(COMPILER_FAILURE):
        return pruned(graph.flatten(jaxpr, rules.__contains__))[0]


def trace(program: Callable[[], None], rules: dict[str, Rule] = RULES) -> graph.Graph:
    """The graph of a schedule."""
    # The solver's own promotions are deliberate, and the user's functions are already traced.
    with jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
        return flatten(jax.make_jaxpr(program)(), rules)


def write(program: graph.Graph, width: int, target: Target) -> Source:
    """A schedule in LLVM's assembly language."""
    compilation = Compilation(target, width, RULES)
    emitter = Emitter(compilation)
    with declining(COMPILER_FAILURE):
        rows.clear_rows(emitter)
        emitter.run(program, [])
    emitter.code.finish(
        f"void @kernel(ptr %worker, ptr %workspace, ptr %buffers) {target.attributes}"
    )
    # At worst each value, and as many temporaries again, gets a stack slot of doubles to itself.
    frame = 2 * next(compilation.module.numbers) * width * 8
    return Source(compilation.module.text(), width, compilation.workspace.size, frame)
