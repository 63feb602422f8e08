"""A program on single numbers, where it only takes small arrays apart and puts them together.

XLA sees through such indexing, but not through its transpose, which pads and adds whole arrays.
That splits the gradient of a step into many loops, or on a GPU into many kernels.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays
from gee_jax._tracing.fingerprint import bind
from gee_jax._tracing.program import Program, interpret

REARRANGING = frozenset(
    "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack".split()  # noqa: SIM905
)
# Arrays of more entries than this are left whole.
_MOST_ENTRIES = 16


class Listed:
    """An array as its single numbers, in row-major order."""

    def __init__(self, entries: Arrays, shape: tuple[int, ...]) -> None:
        self.entries, self.shape = entries, shape


def entries_of(x: Any) -> Arrays:
    """The single numbers of an array."""
    return x.entries if isinstance(x, Listed) else list(jnp.ravel(x)) if jnp.ndim(x) else [x]


def whole(x: Any) -> Array:
    """The array itself."""
    if not isinstance(x, Listed):
        return x
    return jnp.stack(x.entries).reshape(x.shape) if x.shape else x.entries[0]


def call_unrolled(program: Program, t: Array, leaves: Sequence[Any], params: Arrays) -> list[Any]:
    """The program's results. They and the leaves are arrays, or `Listed`."""
    inputs = [*program.jaxpr.consts, t, *leaves, *(params[i] for i in program.uses)]
    return interpret(program.jaxpr.jaxpr, inputs, _apply, lambda literal: literal.val)


def _apply(eqn: Any, operands: list[Any]) -> Sequence[Any]:
    name, avals = eqn.primitive.name, [v.aval for v in (*eqn.invars, *eqn.outvars)]
    apart = name in REARRANGING and all(0 < aval.size <= _MOST_ENTRIES for aval in avals)
    if not (apart and all(isinstance(x, Listed) or not jnp.ndim(x) for x in operands)):
        return bind(eqn, *map(whole, operands))
    # The same rearrangement of the entries' places says where each one goes.
    entries: Arrays = []
    places = []
    for x, aval in zip(operands, avals):
        places.append(len(entries) + np.arange(aval.size).reshape(aval.shape))
        entries += [jnp.asarray(entry, aval.dtype) for entry in entries_of(x)]
    moved = rearranged(name, eqn.params, avals[-1].shape, *places)
    return [Listed([entries[i] for i in each.flat], each.shape) for each in moved]


def rearranged(name: str, params: Any, shape: tuple[int, ...], *xs: np.ndarray) -> list[Any]:
    """The results of a `REARRANGING` operation, in NumPy. `shape` is that of the last."""
    x = xs[0]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], x.shape))
        return [np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)]
    if name == "slice":
        steps = params["strides"] or [1] * x.ndim
        return [
            np.asarray(
                x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
            )
        ]
    if name == "split":
        return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return [np.asarray(each) for each in np.moveaxis(x, params["axis"], 0)]
    if name == "concatenate":
        return [np.concatenate(xs, params["dimension"])]
    if name == "stack":
        return [np.stack(xs, params["axis"])]
    if name == "rev":
        return [np.flip(x, params["dimensions"])]
    order = params.get("permutation") or (name == "reshape" and params["dimensions"])
    return [(x.transpose(order) if order else x).reshape(shape)]
