"""Gradients with error bars."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._api.frames import by_names
from gee_jax._api.smoothness import is_smooth
from gee_jax._api.solution import Solution
from gee_jax._api.times import resolution_of


class GradientEstimate(NamedTuple):
    """A loss and its gradient, each with the estimate of (exact − computed).

    Attributes:
        value, grad: The loss, and its gradient.
        value_error, grad_error: Their errors. Adding them makes both one order more accurate.
        ok: Whether every trajectory succeeded, the gradient is finite, no step crossed a jump in f
            whose term it would lack, and the loss is differentiable where jumps fall together.
    """

    value: jax.Array
    value_error: jax.Array
    grad: Any
    grad_error: Any
    ok: jax.Array


def grad_with_error(
    solver: Callable[..., Solution],
    loss: Callable[[Any], Any],
    *,
    argnums: int | Sequence[int] = 0,
) -> Callable[..., GradientEstimate]:
    """Like `jax.value_and_grad` of `loss(solver(...).ys)`, with the global error of both.

    The error of the gradient is estimated as the gradient of loss(ys + errors), less that of
    loss(ys). It costs a second backward sweep. If a jump that the parameters move falls on the same
    instant as something else, two more gradients nearby tell whether the loss has a kink.

    Args:
        solver: A function of the parameters that returns a `Solution`.
        loss: Takes that solution's `ys`, and returns one real number.
        argnums: The arguments of `solver` to differentiate by.

    Example:
        >>> import gee_jax as gee
        >>> def solver(k):
        ...     return gee.solve(lambda t, y, k: -k * y, (0, 1), 1.0, k)
        >>> estimate = gee.grad_with_error(solver, lambda ys: ys[-1])(1.0)
        >>> print(f"{estimate.grad:.3f}", abs(estimate.grad_error) < 1e-4)
        -0.368 True
    """
    positions = [argnums] if isinstance(argnums, int) else list(argnums)

    def estimate(*args: Any, **kwargs: Any) -> GradientEstimate:
        def solved(chosen: Any) -> Any:
            given = list(args)
            for position, value in zip(positions, [chosen] if isinstance(argnums, int) else chosen):
                given[position] = value
            return solver(*given, **kwargs)

        point = args[argnums] if isinstance(argnums, int) else tuple(args[i] for i in positions)
        point = by_names(point, kind=dict)
        found, ys, coincidences = _estimated(solved, loss, point)
        if coincidences is None:
            return found
        needed = found.ok & (coincidences > 0).any()
        epsilon = resolution_of(point, jax.tree.map(jnp.real, ys))
        smooth = is_smooth(lambda x: _estimated(solved, loss, x)[0], point, found, needed, epsilon)
        return found._replace(ok=found.ok & smooth)

    return estimate


def _estimated(
    solver: Callable[[Any], Any], loss: Callable[[Any], Any], point: Any
) -> tuple[GradientEstimate, Any, jax.Array | None]:
    """The estimate at a point, with the solution's `ys` and its count of coincidences."""

    def solved(point: Any) -> Any:
        solution = solver(point)
        if not isinstance(solution, Solution):
            raise TypeError(f"solver returned {type(solution).__name__}. Return the Solution.")
        stats = solution.stats
        whole = stats.unlocated is None or stats.unlocated == 0
        return (solution.ys, solution.errors), (jnp.all(solution.ok & whole), stats.coincidences)

    (ys, errors), pull, (ok, coincidences) = jax.vjp(solved, point, has_aux=True)
    value, slope = jax.value_and_grad(loss)(ys)
    better, better_slope = jax.value_and_grad(loss)(jax.tree.map(jnp.add, ys, errors))
    # Pulling back the difference, and not two gradients to subtract, avoids cancellation.
    cotangents = jax.tree.map(
        lambda *pair: jnp.stack(pair),
        (slope, jax.tree.map(jnp.zeros_like, slope)),
        (jax.tree.map(jnp.subtract, better_slope, slope), better_slope),
    )
    (both,) = jax.lax.map(pull, cotangents)
    grad, grad_error = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
    for leaf in jax.tree.leaves(grad):
        ok &= leaf.dtype == jax.dtypes.float0 or jnp.isfinite(leaf).all()
    return GradientEstimate(value, better - value, grad, grad_error, ok), ys, coincidences
