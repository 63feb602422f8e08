"""Refusing an output that cannot fit, before the work starts."""

import os
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import jax

from gee_jax._arrays import bytes_of
from gee_jax._solver.output.results import output_shapes
from gee_jax._solver.plan import Plan


@cache
def host_memory() -> float:
    """The bytes that this process may use; infinite if the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


@cache
def device_memory(devices: int) -> float:
    """The bytes that this many devices hold together. CPU devices share their host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return (
        devices * stats["bytes_limit"]
        if "bytes_limit" in stats
        else host_memory() * jax.process_count()
    )


@lru_cache(maxsize=16)
def trajectory_bytes(plan: Plan) -> int:
    """The size of one trajectory's results."""
    return bytes_of(output_shapes(plan))


def check_fits(plan: Plan, size: int, available: float) -> None:
    """Raise `MemoryError` if the results of `size` trajectories exceed what is available."""
    needed = size * trajectory_bytes(plan)
    if needed > available:
        saved = max(plan.saving.times + plan.saving.slots, 1)
        raise MemoryError(
            f"the output needs {needed / 1e9:,.1f} GB ({size:,} trajectories × "
            f"{saved:,} saved times), and {available / 1e9:,.1f} GB "
            "is all the memory there is. Give save_at fewer times, lower max_steps if steps are "
            "saved and max_crossings if events go on, keep less of each state with save_fn, or "
            "solve the batch in parts."
        )
