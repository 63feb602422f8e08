"""How many trajectories XLA runs side by side, and in what form."""

import math
from collections.abc import Callable

import jax

from gee_jax._arrays import Array, bytes_of
from gee_jax._backends.xla.pool import Pool
from gee_jax._backends.xla.tile import Single, Tile, unvectorised
from gee_jax._solver.core.model import Model
from gee_jax._solver.derivatives.checkpoints import checkpoint_bytes
from gee_jax._solver.derivatives.operations import Operation, Shaped, Solve, one_row, size_of
from gee_jax._solver.output.results import output_shapes
from gee_jax._solver.plan import Solver
from gee_jax._solver.steppers.linear.elimination import stored_entries
from gee_jax._tracing.products import multiplications

# States up to this size get one array a component, so that f's indexing and stacking vanish.
_SPLIT_SIZE = 6
# On a CPU, a tile's states fill about this much, so that its stages stay in the cache. More lanes
# than this only wait longer for their slowest.
_CPU_STATE_BYTES, _CPU_WIDTH = 16_384, 256
# The width for split states. Recent versions of XLA make one function of their steps, and fewer
# lanes then take a guard's branch less often. Older ones start a kernel for each array.
_SPLIT_WIDTH = 32 if jax.__version_info__ >= (0, 12) else 128
# Shared parameters of this size mean matrix products. A call of f should then make this many
# multiplications, so that starting it costs little. And it should serve this many lanes, or as many
# as make the states as large as the matrices, which each call reads in full.
_MATRIX_SIZE, _MULTIPLICATIONS, _LANES_FOR_A_MATRIX = 1024, 1 << 18, 16
# XLA's FFT uses vector instructions only across its transforms.
_FFT_LANES = 8
# The most that a tile's arrays may take: on a CPU, and on an accelerator.
_TILE_BYTES = {True: 1 << 25, False: 1 << 31}
# A step holds about this many arrays like the state for each call of f.
_COPIES = 4
# A stiff step holds this many like its matrix: the Jacobian, the matrix, and each one's factors.
_MATRIX_COPIES = 6
# A pool has up to this many lanes for each one that steps, so that it idles little at its end. All
# of them call f at once when a pass opens, so fewer are allowed if the state is not split.
_POOL_DEPTH = {True: 2048 // _SPLIT_WIDTH, False: 8}
# An exchange in a pool costs this many steps, by whether the state is split.
_EXCHANGE_STEPS = {True: 1.0, False: 0.25}
# It also moves the records, and a step costs as much as moving this many states' worth of them. A
# pool does not pay if an exchange costs more steps than the second number.
_RECORDS_A_STEP, _DEAREST_EXCHANGE = 60, 5.0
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
    model, size = operation.plan.model, size_of(x)
    shared = sum(math.prod(p.shape) for p in operation.problem(x).params if p.shape[0] == 1)
    products = max(map(multiplications, model.programs.values())) * (shared >= _MATRIX_SIZE)
    splits = model.components <= _SPLIT_SIZE and not products
    room = 1 if ordered else max(_TILE_BYTES[cpu] // _lane_bytes(operation, x, cpu), 1)
    if cpu:
        width = _balanced(size, min(room, _cpu_width(model, splits, products, shared)))
    else:
        width = unvectorised(_balanced(size, room))
    steps = min(max(_UNCHECKED_NUMBERS // (width * model.components + shared), 1), _UNCHECKED_STEPS)

    pool = _balanced(size, min(room, _POOL_DEPTH[splits] * width))
    records = bytes_of(output_shapes(operation.plan).records) / bytes_of(model.state)
    exchange = _EXCHANGE_STEPS[splits] + records / _RECORDS_A_STEP
    if cpu and pool > width > 1 and exchange <= _DEAREST_EXCHANGE and _is_uneven(operation, x):
        return Pool(cpu, splits, checked, steps, pool, width, exchange)
    return (Single if width == 1 else Tile)(cpu, splits, checked, steps, width)


def _balanced(size: int, most: int) -> int:
    """The width of the fewest equal tiles that hold a batch."""
    return math.ceil(size / math.ceil(size / most))


def _lane_bytes(operation: Operation, x: Shaped, cpu: bool) -> int:
    """About how much memory one trajectory needs."""
    plan = operation.plan
    stages = 1 if cpu else plan.stepper.info.costs.step
    total = bytes_of(output_shapes(plan)) + _COPIES * stages * bytes_of(plan.model.state)
    if structure := plan.stepper.info.structure:
        entries = stored_entries(structure, entry_by_entry=False)
        total += _MATRIX_COPIES * entries * plan.model.time_dtype.itemsize
    if operation.cotangent_of() and not cpu:
        total += checkpoint_bytes(Solver(plan, Single(cpu)), operation.problem(one_row(x)))
    return total


def _cpu_width(model: Model, splits: bool, products: int, shared: int) -> int:
    """How many lanes should step together, if f makes these `products` with `shared` numbers."""
    width = _SPLIT_WIDTH if splits else _CPU_STATE_BYTES // bytes_of(model.state)
    if products:
        width = min(math.ceil(shared / model.components), _LANES_FOR_A_MATRIX)
        width = max(width, _MULTIPLICATIONS // products)
    return min(max(width, _FFT_LANES if "fft" in model.f.primitives else 1), _CPU_WIDTH)


def _is_uneven(operation: Operation, x: Shaped) -> bool:
    """Whether trajectories may differ in their numbers of steps, and nothing has told these yet."""
    plan = operation.plan
    is_known = plan.step_count or operation.problem(x).expected_attempts is not None
    return isinstance(operation, Solve) and not is_known and not plan.model.has_effects
