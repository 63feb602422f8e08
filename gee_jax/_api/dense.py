"""Dense output: the solution and its error at any time, after the solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.times import Span, Times, as_times, resolution_of
from gee_jax._arrays import with_derivative_of
from gee_jax._solver.core.state import Piece, Sample


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DenseOutput:
    """Each step's interpolant, up to the elapsed time `reached`. `Solution.evaluate` reads it.

    A piece holds until its entry in `ends`, where a crossing may have cut it short.
    """

    span: Span
    reached: jax.Array
    ends: jax.Array
    pieces: Piece
    structure: Any = dataclasses.field(metadata={"static": True})
    interpolate: Callable[[Piece, jax.Array], Sample] = dataclasses.field(metadata={"static": True})

    def at(self, t: Any) -> tuple[jax.Array, Any, Any]:
        """The given times as an array, and y and ε at those times."""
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
    elapsed = with_derivative_of(jnp.clip(wanted, 0, dense.reached), wanted)
    # At a jump, the later piece holds.
    steps = jnp.searchsorted(jnp.nan_to_num(dense.ends, nan=jnp.inf), elapsed, side="right")
    steps = jnp.minimum(steps, jnp.isfinite(dense.ends).sum(dtype=steps.dtype) - 1)

    def sample_at(step: jax.Array, elapsed: jax.Array, inside: jax.Array) -> Sample:
        piece = jax.tree.map(lambda a: a[step], dense.pieces)
        sample = dense.interpolate(piece, piece.fraction_at(elapsed))
        return jax.tree.map(lambda a: jnp.where(inside, a, jnp.nan), sample)

    samples = jax.vmap(sample_at)(steps, elapsed, inside)
    ys, errors = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), samples)
    return t.value.astype(dtype), dense.structure.unflatten(ys), dense.structure.unflatten(errors)
