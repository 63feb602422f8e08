"""Which back end serves a solve."""

from functools import lru_cache
from typing import Literal, get_args

from gee_jax._backends.kernel import compiler
from gee_jax._backends.kernel.graph import cost
from gee_jax._backends.kernel.target import host
from gee_jax._backends.kernel.unsupported import Unsupported
from gee_jax._files import suggestion
from gee_jax._solver.plan import Plan
from gee_jax._solver.program import Program

Backend = Literal["auto", "xla", "kernel"]
BACKENDS = get_args(Backend)

# Beyond this many components, the lanes' stages overflow a core's cache, and XLA's vectors along
# the state serve as well.
MOST_COMPONENTS = 512
# Beyond this many operations in a call, f is mostly matrix products, and XLA has better ones.
_MOST_OPERATIONS = {"auto": 4000, "kernel": 100_000}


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
    if plan.components > MOST_COMPONENTS:
        return f"a state of {plan.components:,} components: its limit is {MOST_COMPONENTS}"
    for name, program in plan.programs.items():
        found = _survey(program)
        if isinstance(found, str):
            return f"{found}, in {name}"
        if program.jaxpr.effects:
            return f"the effects of {name}, such as callbacks and printing"
        if found > _MOST_OPERATIONS[backend]:
            return f"the size of {name}: {found:,} operations, as in a large matrix product"
    return None


def settle(backend: Backend, plan: Plan) -> Backend:
    """The request, checked, and made "xla" if the plan alone decides so.

    What is left of "auto" means the kernel on a CPU, unless compiling it finds an obstacle.
    """
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r:.60}. {suggestion(backend, BACKENDS)}")
    obstacle = None if backend == "xla" else _obstacle(plan, backend)
    if obstacle and backend == "kernel":
        raise refusal(obstacle)
    return "xla" if obstacle else backend
