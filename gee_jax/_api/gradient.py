"""Gradients with error bars."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._api.solution import Solution


class GradientEstimate(NamedTuple):
    """A loss and its gradient, each with the estimate of (exact − computed).

    Attributes:
        value, grad: The loss, and its gradient.
        value_error, grad_error: Their errors. Adding them makes both one order more accurate.
        ok: Whether every trajectory succeeded, and no step crossed a jump in f whose term the
            gradient would lack.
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
    loss(ys). It costs a second backward sweep.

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
        def solved(*chosen: Any) -> Any:
            given = list(args)
            for position, value in zip(positions, chosen):
                given[position] = value
            solution = solver(*given, **kwargs)
            if not isinstance(solution, Solution):
                raise TypeError(f"solver returned {type(solution).__name__}. Return the Solution.")
            whole = solution.stats.unlocated is None or solution.stats.unlocated == 0
            return (solution.ys, solution.errors), jnp.all(solution.ok & whole)

        (ys, errors), pull, ok = jax.vjp(solved, *(args[i] for i in positions), has_aux=True)
        value, slope = jax.value_and_grad(loss)(ys)
        better, better_slope = jax.value_and_grad(loss)(jax.tree.map(jnp.add, ys, errors))
        # Pulling back the difference, and not two gradients to subtract, avoids cancellation.
        cotangents = jax.tree.map(
            lambda *pair: jnp.stack(pair),
            (slope, jax.tree.map(jnp.zeros_like, slope)),
            (jax.tree.map(jnp.subtract, better_slope, slope), better_slope),
        )
        both = jax.lax.map(pull, cotangents)
        both = both[0] if isinstance(argnums, int) else both
        grad, grad_error = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
        return GradientEstimate(value, better - value, grad, grad_error, ok)

    return estimate
