"""Which back end serves a solve."""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, get_args

import jax
import numpy as np

from gee_jax._backends.kernel import compiler, launch
from gee_jax._backends.kernel.graph import cost
from gee_jax._backends.kernel.target import host
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._backends.xla import compaction
from gee_jax._files import suggestion
from gee_jax._solver.derivatives.operations import Operation, Shaped, size_of
from gee_jax._solver.plan import Plan
from gee_jax._solver.steppers.linear.structure import MOST_OPERATIONS
from gee_jax._tracing.program import Program

Backend = Literal["auto", "xla", "kernel"]
BACKENDS = get_args(Backend)

# Beyond this many components, the lanes' stages overflow a core's cache, and XLA's vectors along
# the state serve as well.
MOST_COMPONENTS = 512
# Beyond this many operations in a call, f is mostly matrix products, and XLA has better ones.
_MOST_OPERATIONS = {"auto": 20_000, "kernel": 100_000}
# The kernel's vectors run across trajectories. With one or two of them, XLA's vectors along the
# state win from these sizes on.
_LONE_COMPONENTS, _LONE_OPERATIONS = 128, 4500
# Each lane holds its own cotangent of an input that all share. XLA holds one, which wins from this
# many entries on, or from this much memory over the batch.
_SHARED_COTANGENTS, _COTANGENT_BYTES = 1024, 1 << 28
# Up to this many take no more room than a trajectory's other results, however large the batch.
_FEW_COTANGENTS = 32


def refusal(obstacle: object) -> ValueError:
    """The error for a solve that asked for the kernel, and cannot have it."""
    return ValueError(
        f'backend is "kernel", which cannot serve {obstacle}. Give backend="auto" or "xla".'
    )


@lru_cache(maxsize=64)
def _survey(program: Program) -> int | str:
    """The operations in one call, or what the kernel cannot do of them."""
    try:
        host()
        return cost(compiler.flatten(program.jaxpr).ops)
    except Unsupported as obstacle:
        return str(obstacle)


def _obstacle(plan: Plan, backend: Backend) -> str | None:
    if plan.model.components > MOST_COMPONENTS:
        return f"a state of {plan.model.components:,} components: its limit is {MOST_COMPONENTS}"
    if (structure := plan.stepper.info.structure) and structure.columns is None:
        return f"a stiff step's matrix: its factors take over {MOST_OPERATIONS:,} operations"
    for name, program in plan.model.programs.items():
        found = _survey(program)
        if isinstance(found, str):
            return f"{found}, in {name}"
        if program.jaxpr.effects:
            return f"the effects of {name}, such as callbacks and printing"
        if found > _MOST_OPERATIONS[backend]:
            return f"the size of {name}: {found:,} operations, as in a large matrix product"
    return None


def xla_is_faster(operation: Operation, x: Shaped) -> bool:
    """For an operation that both back ends can do, on inputs of these shapes."""
    plan, size = operation.plan, size_of(x)
    if size < launch.FEWEST_FOR_LANES and not plan.stepper.info.structure:
        return (
            plan.model.components > _LONE_COMPONENTS
            or int(_survey(plan.model.f)) > _LONE_OPERATIONS
        )
    shared = sum(math.prod(s.shape) for s in operation.shapes(x) if s.shape[0] == 1)
    bulky = (
        shared > _FEW_COTANGENTS
        and size * shared * plan.model.time_dtype.itemsize > _COTANGENT_BYTES
    )
    return shared > _SHARED_COTANGENTS or bulky


def on_one_accelerator(arrays: Sequence[Any]) -> bool:
    """Whether an eager call on these would run there."""
    placed = {d for a in arrays if isinstance(a, jax.Array) and a.committed for d in a.devices()}
    device, *others = placed or [jax.default_device.value or jax.default_backend()]
    return not others and getattr(device, "platform", device) != "cpu"


def compacts(plan: Plan, backend: Backend, x: Sequence[Any]) -> bool:
    """Whether an eager batch is stepped from the host, which gathers its survivors."""
    uneven = plan.step_count is None and not plan.model.has_effects and not plan.model.writes_refs
    large = len(x[0]) >= 2 * compaction.NARROWEST
    return uneven and large and backend != "kernel" and on_one_accelerator(x)


def warn_of_doubles(plan: Plan) -> None:
    """For a TPU. JAX lists no 64-bit type among those that it supports there."""
    if any(np.finfo(leaf.dtype).bits == 64 for leaf in plan.model.state):
        warnings.warn(
            "y0 is in float64, which a TPU does not support. XLA may refuse the program, or "
            "compute with fewer digits than the error estimate counts on. Give y0 in float32, or "
            "solve on a CPU or GPU.",
            RuntimeWarning,
            stacklevel=2,
        )


def settle(backend: Backend, plan: Plan) -> Backend:
    """The request, checked, and made "xla" if the plan alone decides so.

    What is left of "auto" means the kernel on a CPU, unless `xla_is_faster` for the batch, or
    compiling finds an obstacle.
    """
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r:.60}. {suggestion(backend, BACKENDS)}")
    obstacle = None if backend == "xla" else _obstacle(plan, backend)
    if obstacle and backend == "kernel":
        raise refusal(obstacle)
    return "xla" if obstacle else backend
