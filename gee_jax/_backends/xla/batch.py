"""An operation on a batch, tile after tile."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, bytes_of
from gee_jax._backends.xla.tile import Single, Tile, take, unvectorised, widened
from gee_jax._solver.derivatives.checkpoints import checkpoint_bytes
from gee_jax._solver.derivatives.operations import Operation, Shaped, one_row, size_of, summed_to
from gee_jax._solver.output.results import output_shapes
from gee_jax._solver.plan import Solver

# States up to this size get one array a component, so that f's indexing and stacking vanish.
_SPLIT_SIZE = 6
# On a CPU, a tile's states fill about this much, so that its stages stay in the cache. More lanes
# than this only wait longer for their slowest.
_CPU_STATE_BYTES, _CPU_WIDTH = 16_384, 256
# Shared parameters of this size mean matrix products, which gain from all of those lanes.
_MATRIX_SIZE = 1024
# The most that a tile's arrays may take: on a CPU, and on an accelerator.
_TILE_BYTES = {True: 1 << 25, False: 1 << 31}
# A step holds about this many arrays like the state for each call of f.
_COPIES = 4
# A stiff step holds this many like its matrix: the Jacobian, the matrix, and each one's factors.
_MATRIX_COPIES = 6
# A shared input up to this size gets a cotangent in each lane, to be summed once at the end.
_SMALL = 64
# Ctrl-C is looked for after steps on this many numbers, or this many: f may always be slow.
_UNCHECKED_NUMBERS, _UNCHECKED_STEPS = 1 << 20, 32


def tile_for(
    operation: Operation,
    x: Shaped,
    cpu: bool,
    checked: Callable[[Array], Array] | None,
    ordered: bool,
) -> Single:
    """Tiles of equal width, as few as fit. Effects that are `ordered` get one lane."""
    plan, size, state_bytes = operation.plan, size_of(x), bytes_of(operation.plan.model.state)
    shared = sum(math.prod(p.shape) for p in operation.problem(x).params if p.shape[0] == 1)
    multiplies = any(
        "dot_general" in program.primitives for program in plan.model.programs.values()
    )
    matrices = multiplies and shared >= _MATRIX_SIZE
    stages = 1 if cpu else plan.stepper.info.costs.step
    each = bytes_of(output_shapes(plan)) + _COPIES * stages * state_bytes
    if structure := plan.stepper.info.structure:
        each += _MATRIX_COPIES * structure.size**2 * plan.model.time_dtype.itemsize
    if operation.cotangent_of() and not cpu:
        problem = operation.problem(one_row(x))
        each += checkpoint_bytes(Solver(plan, Single(cpu)), problem)
    width = _TILE_BYTES[cpu] // each
    if cpu:
        width = min(width, _CPU_WIDTH, _CPU_WIDTH if matrices else _CPU_STATE_BYTES // state_bytes)
    width = 1 if ordered else math.ceil(size / math.ceil(size / max(width, 1)))
    width = width if cpu else unvectorised(width)
    splits = plan.model.components <= _SPLIT_SIZE and not matrices
    steps = min(
        max(_UNCHECKED_NUMBERS // (width * plan.model.components + shared), 1), _UNCHECKED_STEPS
    )
    return (Single if width == 1 else Tile)(cpu, splits, checked, steps, width)


def run(operation: Operation, x: Arrays, tile: Single) -> Arrays:
    """The operation's outputs."""
    size, shapes, width = size_of(x), operation.shapes(x), tile.width
    small = [i for i in operation.cotangent_of() if math.prod(x[i].shape[1:]) <= _SMALL]

    def run_tile(x: Arrays) -> Arrays:
        if width == 1:
            return [a[None] for a in operation.run(tile, [a[0] for a in x])]
        results = operation.run(
            tile, [widened(a, width) if i in small else a for i, a in enumerate(x)]
        )
        return [summed_to(a, 1) if s.shape[0] == 1 else a for a, s in zip(results, shapes)]

    if size == width:
        return run_tile(x)
    attempts = operation.problem(x).expected_attempts
    # Where it is known, trajectories that take equally long share a tile.
    order = jnp.arange(size) if attempts is None else jnp.argsort(widened(attempts, size))
    tiles = jnp.pad(order.astype(jnp.int32), (0, -size % width), constant_values=size)

    def add_tile(totals: Arrays, rows: Array) -> tuple[Arrays, None]:
        fault, *rest = take(x, rows)
        results = run_tile([jnp.where(rows < size, fault, 1), *rest])
        return [
            total + a
            if len(total) == 1
            else total.at[rows].set(a, mode="drop", unique_indices=True)
            for total, a in zip(totals, results)
        ], None

    zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
    return lax.scan(add_tile, zeros, tiles.reshape(-1, width))[0]
