"""Dense output: the solution and its error at any time, after the solve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.times import Span, Times, as_times, resolution_of
from gee_jax._engine import lanes
from gee_jax._engine.plan import Piece
from gee_jax._engine.step import fraction_of, interpolate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DenseOutput:
    """Each step's interpolant, up to the elapsed time `reached`. `Solution.evaluate` reads it."""

    span: Span
    reached: jax.Array
    pieces: Piece
    structure: Any = dataclasses.field(metadata={"static": True})

    def at(self, t: Any) -> tuple[jax.Array, Any, Any]:
        """The times, y and ε."""
        evaluate = _evaluate
        for _ in range(self.reached.ndim):
            evaluate = jax.vmap(evaluate, (0, None, None))  # type: ignore[assignment]
        return evaluate(self, as_times("t", t), resolution_of(t))


@jax.jit
def _evaluate(dense: DenseOutput, t: Times, resolution: float) -> tuple[jax.Array, Any, Any]:
    dtype, shape = dense.reached.dtype, t.value.shape
    wanted, slack = dense.span.elapsed(t).ravel(), dense.span.slack(resolution)
    inside = (wanted >= -slack) & (wanted <= dense.reached.astype(wanted.dtype) + slack)
    wanted = jnp.where(inside, wanted, 0).astype(dtype)
    elapsed = lanes.with_derivative_of(jnp.clip(wanted, 0, dense.reached), wanted)
    steps = jnp.searchsorted(jnp.nan_to_num(dense.pieces.end, nan=jnp.inf), elapsed)
    piece = lanes.to_lanes(jax.tree.map(lambda a: a[steps], dense.pieces))
    sample = interpolate(piece, fraction_of(piece, elapsed))
    sample = jax.tree.map(lambda a: jnp.where(lanes.along(inside, a), a, jnp.nan), sample)
    ys, errors = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), lanes.from_lanes(sample))
    return t.value.astype(dtype), dense.structure.unflatten(ys), dense.structure.unflatten(errors)
