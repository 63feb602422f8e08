"""Raising or warning when solves fail, and dropping the padding of recorded steps."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from gee_jax._api.solution import Solution
from gee_jax._api.times import on_host
from gee_jax._status import Code, SolveError, SolveWarning, Status, succeeded

# Within `with quietly(True)`, a failed solve neither raises nor warns, even in a jitted function.
quietly = jax.make_user_context(default_value=False)


def _refuse_export(context: Any, x: Any) -> list[Any]:
    if context.module_context.lowering_parameters.for_export:
        raise ValueError(
            "throw is True, which raises through a callback that jax.export cannot store. Solve "
            "with throw=False, and read `ok`."
        )
    return [x]


# This primitive is the identity. It exists to give `jax.export` a clearer error than JAX's own.
_unexportable = Primitive("gee_throw")
_unexportable.def_impl(lambda x: x)
_unexportable.def_abstract_eval(lambda x: x)
mlir.register_lowering(_unexportable, _refuse_export)
batching.defvectorized(_unexportable)


def _failure_message(status: Status) -> str | None:
    failed = ~succeeded(np.asarray(status.code))
    if not failed.any():
        return None
    if not failed.ndim:
        return str(status)
    first = tuple(np.argwhere(failed)[0].tolist())
    return (
        f"{failed.sum()} of {failed.size} trajectories failed; see `ok` and `status`. The first "
        f"is number {', '.join(map(str, first))}: {status[first]}"
    )


def raise_if_failed(solution: Solution) -> Solution:
    """Raise `SolveError` now, or when the compiled program gets there."""
    if quietly.value:
        return solution
    status = on_host(solution.status)
    if status is not None:
        if message := _failure_message(status):
            raise SolveError(message)
        return solution

    def check(status: Status) -> np.ndarray:
        if message := _failure_message(jax.tree.map(np.asarray, status)):
            raise SolveError(message)
        return np.zeros(np.shape(status.code), bool)

    @jax.custom_batching.custom_vmap
    def guard(status: Status) -> jax.Array:
        failed = _unexportable.bind(~succeeded(status.code))
        shape = jax.ShapeDtypeStruct(failed.shape, bool)
        # Success never leaves the device. After an interruption, KeyboardInterrupt is on its way.
        raises = (failed & (status.code != int(Code.INTERRUPTED))).any()
        return jax.lax.cond(
            raises, lambda: jax.pure_callback(check, shape, status) | failed, lambda: failed
        )

    @guard.def_vmap
    def guard_batch(size: int, batched: Any, status: Status) -> tuple[jax.Array, bool]:
        def whole(a: jax.Array, has_axis: bool) -> jax.Array:
            return a if has_axis else jnp.broadcast_to(a, (size, *a.shape))

        return guard(jax.tree.map(whole, status, batched[0])), True

    failed = guard(jax.lax.stop_gradient(solution.status))

    def tied(a: jax.Array) -> jax.Array:
        """Each result depends on the check, or the compiler would drop it."""
        return jnp.where(failed.reshape(failed.shape + (1,) * (a.ndim - failed.ndim)), a * 0, a)

    return dataclasses.replace(
        jax.tree.map(lambda a: tied(a) if a.dtype != bool else a, solution), ok=~failed
    )


def warn_if_failed(solution: Solution) -> None:
    """Warn with the number of failed trajectories, if it is known yet."""
    status = on_host(solution.status)
    if status is not None and not quietly.value and (message := _failure_message(status)):
        warnings.warn(message, SolveWarning, stacklevel=4)


def without_padding(solution: Solution) -> Solution:
    """Drop the slots of `save_at="steps"` that no trajectory used, if the steps are known yet."""
    ts = on_host(solution.ts)
    if ts is None:
        return solution
    used = int(np.isfinite(ts).sum(axis=-1).max(initial=1))

    def trimmed(a: Any) -> Any:
        index = (*[slice(None)] * (ts.ndim - 1), slice(used))
        # On the host, since slicing on the device compiles anew for each length.
        return a[index] if isinstance(a, jax.core.Tracer) else jax.device_put(np.asarray(a)[index])

    ts, ys, errors = jax.tree.map(trimmed, (solution.ts, solution.ys, solution.errors))
    return dataclasses.replace(solution, ts=ts, ys=ys, errors=errors)
