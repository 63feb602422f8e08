"""A batch solved chunk by chunk from the host: on all cores of a CPU, or on too small a device.

XLA runs a loop on one core, and JAX shows a CPU as one device. Threads that each call the compiled
solver use the other cores, with no flag to set before JAX starts.
"""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from gee_jax._api.solution import Solution
from gee_jax._backends.kernel.runtime import stop_solves
from gee_jax._batch.flat import Batch
from gee_jax._settings import with_callers_settings
from gee_jax._status import Code, SolveError, message

_ALIGNMENT = 64
# After Ctrl-C, threads that go on are told again this often, so that a user notices no delay.
_REPEAT_SECONDS = 0.05


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Memory that a CPU device takes over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _on_host(rows: Any) -> Any:
    """Random keys have no form in NumPy, and are sliced where they are."""
    return rows if jax.dtypes.issubdtype(rows.dtype, jax.dtypes.prng_key) else np.asarray(rows)


def solve_in_chunks(
    batch: Batch, solver: Callable[[Batch], Solution], most: int, workers: int, progress: bool
) -> Solution:
    """Solve at most `most` trajectories at a time in each worker. The result is in host memory."""
    size = batch.size
    count = min(math.ceil(size / (most * workers)) * workers, size)
    chunk = math.ceil(size / count)
    rows, shared = list(map(_on_host, batch.rows)), batch.shared
    results: list[Any] = []
    lock, abandoned = threading.Lock(), threading.Event()

    def solve_chunk(index: int) -> int:
        # The last chunk overlaps the one before, so that all share one compiled program.
        start = min(index * chunk, size - chunk)
        if abandoned.is_set():
            raise SolveError(message(Code.INTERRUPTED))
        try:
            part = solver(Batch(batch.layout, [a[start : start + chunk] for a in rows], shared))
            part = jax.tree.map(np.asarray, part)
            if (part.status.code == int(Code.INTERRUPTED)).any():
                raise SolveError(message(Code.INTERRUPTED))
        except Exception:
            abandoned.set()
            raise
        with lock:
            if not results:
                blank = jax.tree.map(lambda a: _aligned_empty((size, *a.shape[1:]), a.dtype), part)
                results.append(blank)
        skipped = index * chunk - start
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part)):
            whole[start + skipped : start + chunk] = piece[skipped:]
        return chunk - skipped

    pool = ThreadPoolExecutor(workers)
    futures: list[Future[int]] = []
    solve, indices = with_callers_settings(solve_chunk), range(math.ceil(size / chunk))
    try:
        with tqdm(total=size, unit=" trajectories", disable=not progress) as bar:
            # The pool refuses work in an exit handler. This thread solves what it has not taken.
            with suppress(RuntimeError):
                for index in indices if workers > 1 else ():
                    futures.append(pool.submit(solve, index))
            for index in indices:
                bar.update(futures[index].result() if index < len(futures) else solve(index))
    except KeyboardInterrupt:
        pool.shutdown(wait=False, cancel_futures=True)
        # A thread that was still compiling starts its solve after the signal, and would run on.
        while wait([each for each in futures if not each.done()], _REPEAT_SECONDS).not_done:
            stop_solves()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    return results[0]
