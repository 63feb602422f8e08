"""`method="auto"`: an explicit solve, and a stiff one for the trajectories that look stiff.

In an eager call the explicit solve's status is known, so the stiff one is traced only if needed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.dense import DenseOutput
from gee_jax._api.request import Request
from gee_jax._api.solution import Solution
from gee_jax._api.times import on_host
from gee_jax._solver.steppers.interpolation import WithCurvedError
from gee_jax._status import Code


def with_handover(request: Request, run: Callable[[Request], Solution]) -> Solution:
    """Run a request, and then run its stiff fallback on the trajectories that need it."""
    first = run(request)
    if request.fallback is None:
        return first
    known = on_host(first.status.code)
    stiff = (first.status.code if known is None else known) == int(Code.STIFF)
    if known is not None and not stiff.any():
        return first
    second = request._replace(
        spec=request.fallback(),
        values=request.values._replace(wanted=stiff),
        axes=request.axes._replace(wanted=None if request.size is None else 0),
    )
    merged = _merged_on_device if isinstance(first.ok, jax.Array) else _merged
    if known is not None or first.dense or jax.typeof(stiff).sharding.mesh.size > 1:
        return merged(stiff, first, run(second))
    # Choosing between two sets of results would take a pass over both.
    return jax.lax.cond(stiff.any(), lambda: merged(stiff, first, run(second)), lambda: first)


def _merged(stiff: Any, first: Solution, second: Solution) -> Solution:
    """Take each trajectory from the solve that finished it. Results on the host stay there."""
    xp = jnp if isinstance(first.ok, jax.Array) else np
    if first.dense and second.dense:
        dense = _in_one_form(xp, first.dense, second.dense)
        first, second = (dataclasses.replace(s, dense=d) for s, d in zip((first, second), dense))

    def chosen(a: Any, b: Any) -> Any:
        return xp.where(stiff.reshape(stiff.shape + (1,) * (a.ndim - stiff.ndim)), b, a)

    spent = {
        name: getattr(first.stats, name) + getattr(second.stats, name)
        for name in ("steps", "rejected", "evals")
    }
    second = dataclasses.replace(second, stats=dataclasses.replace(second.stats, **spent))
    return jax.tree.map(chosen, first, second)


_merged_on_device = jax.jit(_merged)


def _in_one_form(xp: Any, explicit: DenseOutput, stiff: DenseOutput) -> list[DenseOutput]:
    """Both interpolants in the stiff method's form, with zeros for the coefficients they lack."""
    assert isinstance(stiff.interpolate, WithCurvedError)
    zero = [list(map(xp.zeros_like, stiff.pieces.coefficients[0]))]
    lists = [
        zero * stiff.interpolate.error_coefficients + explicit.pieces.coefficients,
        stiff.pieces.coefficients,
    ]
    longest = max(map(len, lists))
    return [
        dataclasses.replace(
            dense,
            pieces=dense.pieces._replace(coefficients=own + zero * (longest - len(own))),
            interpolate=stiff.interpolate,
        )
        for dense, own in zip((explicit, stiff), lists)
    ]
