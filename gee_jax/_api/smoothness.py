"""Whether a loss is differentiable at a point where jumps fall together.

A small move of the parameters pulls the jumps apart, and the opposite move puts them in the
opposite order. If the order does not matter, the gradient at the point is the mean of those on its
two sides.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._api.failure import quietly
from gee_jax._api.times import on_host
from gee_jax._arrays import Array, added, norm
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS

# A kink counts from this many times the estimated errors, since the steps differ between the
# solves.
_ERROR_MARGIN = 3.0


def is_smooth(
    estimate: Callable[[Any], Any], point: Any, at_point: Any, needed: Array, epsilon: float
) -> Array:
    """False if the test is `needed`, and finds a kink, a jump or a failure beside the point.

    Args:
        estimate: Gives the `GradientEstimate` at a point.
        point, at_point: The parameters, and the estimate there.
        needed: Whether to make the test.
        epsilon: The machine epsilon of the solves.
    """
    known = on_host(needed)
    if known is not None and not known:
        return jnp.array(True)
    point, at_point = lax.stop_gradient((jax.tree.map(jnp.asarray, point), at_point))
    measured = partial(_measured, point)

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        side, ok, bend, errors = state
        with quietly(True):
            found = lax.stop_gradient(estimate(_moved(point, side, epsilon**0.5)))
        values, own_errors = measured(found)
        return side - 2, ok & found.ok, added(bend, values), added(errors, own_errors)

    values, errors = measured(at_point)
    state = (jnp.int32(1), jnp.array(True), [-2 * x for x in values], [2 * x for x in errors])
    if known is None:
        state = lax.while_loop(lambda state: needed & (state[0] >= -1), visit, state)
    else:
        state = visit(visit(state))
    _, ok, bend, errors = state
    size = partial(norm, dtype=at_point.value.dtype)
    # The move itself bends a smooth loss by far less than this share of its gradient.
    allowed = _ERROR_MARGIN * size(errors) + epsilon ** (1 / 3) * size([0 * values[0], *values[1:]])
    allowed += NOISE_ROUNDINGS * epsilon * abs(values[0])
    return ~needed | (ok & (size(bend) <= allowed))


def _scale(x: Array) -> Array:
    return jnp.where(x == 0, 1, abs(x)).astype(x.dtype)


def _moved(point: Any, side: Array, share: float) -> Any:
    """The point, moved to one side by about a share of each entry."""
    random = np.random.default_rng(0)

    def moved(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        pattern = np.asarray(share * random.uniform(-1, 1, x.shape), x.dtype)
        return x + side.astype(x.dtype) * pattern * _scale(x)

    return jax.tree.map(moved, point)


def _measured(point: Any, found: Any) -> tuple[list[Array], list[Array]]:
    """The corrected loss and gradient, and the sizes of their errors, all in units of the loss."""
    values, errors = [found.value + found.value_error], [abs(found.value_error)]
    for x, grad, error in zip(*map(jax.tree.leaves, (point, found.grad, found.grad_error))):
        if jnp.issubdtype(x.dtype, jnp.inexact):
            values.append(_scale(x) * (grad + error))
            errors.append(abs(_scale(x) * error))
    return values, errors
