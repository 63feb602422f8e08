"""`solve_batch`: many trajectories, on the path that suits the machine."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from gee_jax._api.advice import explaining_keywords
from gee_jax._api.axes import Axes, read_axes
from gee_jax._api.events import EventLike, Impulses
from gee_jax._api.failure import raise_if_failed, warn_if_failed, without_padding
from gee_jax._api.frames import by_names
from gee_jax._api.handover import with_handover
from gee_jax._api.memory import check_fits, device_memory, host_memory, trajectory_bytes
from gee_jax._api.options import Steps
from gee_jax._api.request import Call, Request, make_request
from gee_jax._api.solution import Solution
from gee_jax._api.state import with_arrays
from gee_jax._arrays import bytes_of
from gee_jax._backends.choice import Backend
from gee_jax._batch.chunks import solve_in_chunks
from gee_jax._batch.devices import choose_mesh, solve_on_mesh
from gee_jax._batch.flat import Batch, flatten, solve_rows, solve_rows_eagerly
from gee_jax._cores import usable_cores
from gee_jax._methods.catalogue import DEFAULT_METHOD, MethodLike
from gee_jax._methods.numbers import whole_number
from gee_jax._settings import is_eager

# Chunks keep the temporaries of a large batch small, but cost a copy. One up to the second size
# runs whole.
_CPU_CHUNK_BYTES, _CPU_WHOLE_BYTES = 1 << 24, 1 << 27
# Results are copied as they are assembled, so they may fill only this share of a device.
_DEVICE_SHARE = 0.25
# A thread pays for itself from this many bytes of state.
_THREAD_BYTES = 2048
_PROGRESS_UPDATES = 32
# How a call fails whose inputs have other shapes than its functions expect.
_MISFITS = (TypeError, ValueError, IndexError)


@explaining_keywords
def solve_batch(
    f: Callable[[Any, Any, Any], Any],
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    in_axes: Mapping[str, Any] | None = None,
    method: MethodLike = DEFAULT_METHOD,
    steps: Steps | None = None,
    save_at: Any = None,
    save_fn: Callable[[Any, Any, Any], Any] | None = None,
    dense: bool = False,
    error0: Any = None,
    event: EventLike | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    backend: Backend = "auto",
    mass: Any = None,
    impulses: Impulses | None = None,
    max_crossings: int | None = None,
    settle: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Solution:
    """`solve` for many trajectories. Each gets what it would get alone, to rounding.

    Results gain a leading batch axis. Outside `jit`, failures raise a `SolveWarning` with their
    count.

    Args:
        f, t_span, y0, args, method, steps, save_at, save_fn, dense, error0: As for `solve`.
        event, max_steps, backend, mass, impulses, max_crossings, settle: Likewise.
        throw: Raise `SolveError` if any trajectory fails. Here the default is false.
        in_axes: A `jax.vmap` axis prefix for any of "t_span", "y0", "args", "steps", "save_at",
            "error0", "mass" and "impulses". What is left out is shared, but error0 follows y0. By
            default {"y0": 0}. A row of `save_at` or of the impulses' times may end in NaN.
        mesh: The devices to use. By default those of the inputs, or else all local ones.
        chunk_size: The most trajectories in one compiled call. By default what memory allows.
        progress: Show a progress bar. Like `chunk_size`, it acts outside `jit` and `grad` only.

    Example:
        >>> import gee_jax as gee, jax.numpy as jnp
        >>> rates = jnp.linspace(0, 2, 1000)
        >>> sols = gee.solve_batch(lambda t, y, k: -k * y, (0, 1), 1.0, rates, in_axes={"args": 0})
        >>> sols.errors.shape
        (1000, 1)
    """
    call = Call(
        method,
        steps,
        save_at,
        save_fn,
        dense,
        error0,
        event,
        max_steps,
        backend,
        mass,
        impulses,
        max_crossings,
        settle,
    )
    request = _checked(lambda axes: make_request(f, t_span, y0, args, axes, call), in_axes, args)
    if chunk_size is not None:
        chunk_size = whole_number(chunk_size, "chunk_size", 1, 2**62)

    def run(request: Request) -> Solution:
        batch = flatten(request)
        return _dispatch(batch, choose_mesh(batch, mesh), chunk_size, progress)

    solution, plan = with_handover(request, run), request.spec.plan
    if throw:
        solution = raise_if_failed(solution)
    else:
        warn_if_failed(solution)
    return without_padding(solution) if plan.saving.steps and not plan.step_count else solution


def _checked(request_for: Callable[[Axes], Request], in_axes: Any, args: Any) -> Request:
    """The request. If it fails only for want of `in_axes`, the error says which would work."""
    try:
        return request_for(read_axes({"y0": 0} if in_axes is None else in_axes))
    except _MISFITS as error:
        for guess in _guesses(args) if in_axes is None else ():
            try:
                request_for(guess and read_axes(guess))
            except _MISFITS:
                continue
            remedy = f"If other inputs differ between them, say so, as in in_axes={guess!r:.200}."
            remedy = remedy if guess else "If y0 is a single state, call gee.solve."
            kind = next(kind for kind in _MISFITS if isinstance(error, kind))
            raise kind(
                "in_axes is not given, so y0 was taken to have a row for each trajectory, and args "
                f"to be shared. That failed: {str(error).rstrip('.')}. {remedy}"
            ) from error
        raise


def _guesses(args: Any) -> list[Any]:
    """Values of `in_axes` that the user may have meant. None stands for a single solve."""
    arrays = with_arrays(by_names(args))
    sizes = [np.shape(leaf)[:1] for leaf in jax.tree.leaves(arrays)]
    longest = max(sizes, default=())
    own = jax.tree.map(lambda a: 0 if np.shape(a)[:1] == longest else None, arrays)
    batched = [{"args": 0 if len(set(sizes)) == 1 else own}] if longest else []
    return [*({"y0": 0} | each for each in batched), *batched, {"t_span": 0}, None]


def _solve(mesh: Any, batch: Batch) -> Solution:
    return solve_rows(*batch) if mesh is None or not batch.size else solve_on_mesh(batch, mesh)


def _is_eager(batch: Batch, mesh: Any) -> bool:
    """Whether the host can see the values, and no transformation is recording."""
    arrays = (*batch.rows, *batch.shared)
    local = mesh is None or (isinstance(mesh, jax.sharding.Mesh) and not mesh.is_multi_process)
    return (
        local
        and is_eager()
        and not any(
            isinstance(a, jax.core.Tracer) or not getattr(a, "is_fully_addressable", True)
            for a in arrays
        )
    )


def _dispatch(batch: Batch, mesh: Any, chunk_size: int | None, progress: bool) -> Solution:
    plan, size = batch.layout.spec.plan, batch.size
    room = device_memory(1 if mesh is None else mesh.size)
    if not size or not _is_eager(batch, mesh):
        check_fits(plan, size, room)
        return _solve(mesh, batch)
    check_fits(plan, size, host_memory())
    cpu = jax.default_backend() == "cpu"
    each = trajectory_bytes(plan) + bytes_of(batch.rows) // size
    on_cores = cpu and mesh is None
    most = int((_CPU_CHUNK_BYTES if on_cores else _DEVICE_SHARE * room) // each)
    workers = 1
    # A kernel has threads of its own, and effects keep their order.
    if on_cores and batch.layout.spec.backend == "xla" and not plan.model.has_effects:
        workers = max(min(usable_cores(), size * bytes_of(plan.model.state) // _THREAD_BYTES), 1)
    if on_cores and workers == 1 and size * each <= _CPU_WHOLE_BYTES:
        most = size
    if progress:
        most = min(most, max(math.ceil(size / _PROGRESS_UPDATES), 256 if cpu else 65536))
    most = chunk_size or max(most, 1)

    def solver(batch: Batch) -> Solution:
        return solve_rows_eagerly(*batch) if mesh is None else _solve(mesh, batch)

    if workers == 1 and most >= size and not progress:
        return solver(batch)
    solution = solve_in_chunks(batch, solver, most, workers, progress)
    fits = cpu or size * each <= _DEVICE_SHARE * device_memory(1)
    return jax.device_put(solution, may_alias=True) if fits else solution
