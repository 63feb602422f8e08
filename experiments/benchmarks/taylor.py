"""heyoka's Taylor integrator in batch mode, as a peer."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import harness
import heyoka
import numpy as np
from workloads import Workload

# Its recommended width, and wider ones, which hide latency and spread Python's overhead.
WIDTHS = [heyoka.recommended_simd_size() * factor for factor in (1, 2, 4, 8)]
heyoka.set_logger_level_error()


def _sweep(work: Workload, width: int, pool: ThreadPoolExecutor) -> Callable[[float], Any]:
    size = work.y0.shape[-1]
    y = np.array(heyoka.make_vars(*(f"y{i}" for i in range(size))))
    system = list(zip(y, work.symbolic(heyoka, y, heyoka.par[0])))
    count = len(getattr(work, work.over))
    starts = (
        np.broadcast_to(work.y0, (count, size)).reshape(-1, width, size).transpose(0, 2, 1).copy()
    )

    @cache
    def integrators(tolerance: float) -> list[Any]:
        first = heyoka.taylor_adaptive_batch(system, starts[0], tol=tolerance)
        return [copy.copy(first) for _ in range(harness.CORES)]

    def share(ends: np.ndarray, core: int, integrator: Any) -> None:
        state, pars = integrator.state, integrator.pars
        for i in range(core, len(starts), harness.CORES):
            state[:] = starts[i]
            if pars.size:
                pars[0] = work.args[i * width : (i + 1) * width]
            integrator.set_time(0.0)
            integrator.propagate_until(float(work.t1))
            ends[i] = state

    def run(tolerance: float) -> Any:
        ends = np.empty_like(starts)
        list(pool.map(partial(share, ends), range(harness.CORES), integrators(tolerance)))
        return {"ys": ends.transpose(0, 2, 1).reshape(count, 1, size)}, None

    return run


def sweeps(work: Workload) -> list[Callable[[float], Any]]:
    """A solver for each width, with a thread and a reused integrator for each core."""
    pool = ThreadPoolExecutor(harness.CORES)
    return [_sweep(work, width, pool) for width in WIDTHS]
