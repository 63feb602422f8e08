"""The search's unit of work: a round of seeded starts, whose result depends on nothing else."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._backends.choice import meaning_of_auto
from gee_jax._backends.kernel.mapping import mapped
from gee_jax._backends.kernel.unsupported import Unsupported, warn_if_broken
from gee_jax._cores import usable_cores
from gee_jax.search._companion import companion_named, start_near
from gee_jax.search._optimise import Landscape, Outcome, explore, refine
from gee_jax.search._recipe import Recipe

ROUND_SIZE = 128
# Gauss-Newton costs far more than Adam, so only the best starts of a round go on to it.
_REFINED = 8
_SPREAD = 0.3
# Up to this order the kernel runs Adam ten times as fast as XLA. Beyond, it compiles for too long.
_KERNEL_ORDER = 3


@contextmanager
def search_settings() -> Iterator[None]:
    """float64 and NumPy's promotion rules, in this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def round_count(recipe: Recipe) -> int:
    """The number of rounds that hold the recipe's starts."""
    return math.ceil(recipe.starts / ROUND_SIZE)


def starts_of(landscape: Landscape, index: int) -> np.ndarray:
    """The random starts of one round."""
    recipe = landscape.recipe
    shape = (min(recipe.starts, ROUND_SIZE), landscape.space.size)
    random = np.random.default_rng([recipe.seed, index])
    if not recipe.companion:
        return random.normal(0, _SPREAD, shape)
    pair = companion_named(recipe.companion)
    tables = (start_near(pair, recipe.stages, random) for _ in range(shape[0]))
    return np.array(list(map(landscape.space.unknowns, tables)))


def _explore_all(landscape: Landscape, starts: jax.Array) -> jax.Array:
    explore_all: Any = jax.vmap(partial(explore, landscape))
    is_native = jax.default_backend() == "cpu" and meaning_of_auto() != "xla"
    if is_native and landscape.recipe.order <= _KERNEL_ORDER:
        try:
            row = jax.ShapeDtypeStruct(starts.shape[1:], starts.dtype)
            explore_all = mapped(partial(explore, landscape), row)
        except Unsupported as obstacle:
            warn_if_broken(obstacle)
    x, loss = explore_all(starts)
    return x[jnp.argsort(loss)[:_REFINED]]


def _refine_all(landscape: Landscape, x: jax.Array) -> Outcome:
    # On a CPU, one start's Jacobian already fills the cache.
    together = None if jax.default_backend() == "cpu" else len(x)
    return jax.lax.map(partial(refine, landscape), x, batch_size=together)


def run_rounds(landscape: Landscape, indices: Sequence[int]) -> Iterator[tuple[int, Outcome]]:
    """Each round's outcome in turn. Rounds run side by side on all devices, or all cores."""
    devices = jax.local_devices()[: len(indices)]
    workers = max(len(devices), usable_cores() if jax.default_backend() == "cpu" else 1)
    starts = starts_of(landscape, 0)

    def compiled(phase: Any, x: np.ndarray, device: Any) -> Any:
        with search_settings():
            return jax.jit(partial(phase, landscape)).lower(jax.device_put(x, device)).compile()

    def run(index: int) -> Any:
        device = devices[index % len(devices)]
        with search_settings():
            x = jax.device_put(starts_of(landscape, index), device)
            for phase in phases[device]:
                x = phase.result()(x)
            return index, jax.tree.map(np.asarray, x)

    pool = ThreadPoolExecutor(workers)
    try:
        # Compiling takes as long as a small search, so both phases compile at once.
        inputs = {_explore_all: starts, _refine_all: starts[:_REFINED]}
        phases = {d: [pool.submit(compiled, *each, d) for each in inputs.items()] for d in devices}
        yield from pool.map(run, indices)
    finally:
        pool.shutdown(cancel_futures=True)
