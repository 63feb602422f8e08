"""Descent along the constraints, from a method that meets them to a better one nearby.

Each iteration takes a damped Gauss-Newton step in the tangent space of the order and decoupling
conditions, and returns to those conditions by Newton's method. So every iterate is a valid method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax.search._recipe import Recipe
from gee_jax.search._residuals import Terms, equalities
from gee_jax.search._space import Space

# The conditions are not independent. A singular value counts as zero if it is below both this share
# of the largest and this size. At order 8, those that are not zero span ten decades.
_RANK_SHARE, _RANK_SIZE = 1e-9, 5e-6
# A point meets the conditions once they hold to this, or to their rounding if that is larger.
_ON_CONDITIONS = 1e-12
# A step that needs more Newton iterations than this to return to the conditions was too long.
_RETURN_ITERATIONS = 8
# So was a step that violates a condition by this much.
_FAR_OFF = 10.0
# From far away, Levenberg-Marquardt gets this many iterations to reach the conditions.
_APPROACH_ITERATIONS = 500
# Each of those takes this many steps with one Jacobian, which is the dear part.
_VALLEY_STEPS = 5
# The damping falls by the first factor after a good step, and rises by the second after a bad one.
_AFTER_GOOD, _AFTER_BAD = 0.4, 4.0
# With more damping than this, steps are too short to gain anything.
_MOST_DAMPING = 1e9
# Progress is uneven, so it is judged over this many iterations.
_PATIENCE = 6
# The set of bounds that a step violates settles within about this many solves.
_ACTIVE_SET_ITERATIONS = 20


class Loss(NamedTuple):
    """A sum of squares.

    Attributes:
        terms: Returns the terms at a point.
        jacobian: Returns their derivatives at a point, along each column of a basis.
    """

    terms: Callable[[np.ndarray], Terms]
    jacobian: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def value(self, x: np.ndarray) -> float:
        """The sum of squares at a point."""
        return float(np.square(self.terms(x).counted).sum())

    def scaled(self, factor: float) -> "Loss":
        """The loss with each term multiplied by a factor."""
        return Loss(
            lambda x: self.terms(x).scaled(factor),
            lambda x, basis: factor * self.jacobian(x, basis),
        )


def compiled_loss(function: Callable[..., Terms]) -> Callable[..., Loss]:
    """Compile `function(x, *data)` once. The result takes the data, and returns the loss."""
    terms = jax.jit(function)

    @jax.jit
    def jacobian(x: jax.Array, basis: jax.Array, *data: Any) -> jax.Array:
        def along(direction: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: function(x, *data).values, (x,), (direction,))[1]

        return jax.vmap(along, 1, 1)(basis)

    return lambda *data: Loss(
        lambda x: jax.device_get(terms(x, *data)),
        lambda x, basis: np.asarray(jacobian(x, basis, *data)),
    )


def distance_from(origin: np.ndarray) -> Loss:
    """The squared distance from a point."""
    return Loss(lambda x: Terms.plain(x - origin), lambda x, basis: basis)


def linear_loss(origin: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Loss:
    """The loss whose terms are values + slopes·(x − origin)."""
    return Loss(
        lambda x: Terms.plain(values + slopes @ (x - origin)), lambda x, basis: slopes @ basis
    )


def summed(losses: list[Loss]) -> Loss:
    """The sum of several losses."""
    return Loss(
        lambda x: Terms.joined([loss.terms(x) for loss in losses]),
        lambda x, basis: np.concatenate([loss.jacobian(x, basis) for loss in losses]),
    )


class Manifold:
    """The methods that meet a recipe's equalities, and keep the abscissae that x has at 0 or 1."""

    def __init__(self, recipe: Recipe, space: Space, x: np.ndarray) -> None:
        edges = space.abscissae_at_edges(x)
        held, targets = np.array([*edges], int), np.array([*edges.values()], float)

        def conditions(x: jax.Array) -> jax.Array:
            method = space.coefficients(x)
            moved = method.A[held].sum(axis=1) - targets
            return jnp.concatenate([equalities(recipe, method), moved])

        self._conditions, self._jacobian = jax.jit(conditions), jax.jit(jax.jacfwd(conditions))
        rounding = np.finfo(float).eps * np.linalg.norm(np.asarray(self._jacobian(x)), 2)
        self._tolerance = max(_ON_CONDITIONS, float(rounding))

    def residual(self, x: np.ndarray) -> float:
        """The largest violation of a condition."""
        return float(abs(np.asarray(self._conditions(x))).max())

    def approach(self, x: np.ndarray) -> np.ndarray:
        """Move towards the conditions from a point that may be far from them."""
        damping, residuals = 1.0, np.asarray(self._conditions(x))
        for _ in range(_APPROACH_ITERATIONS):
            jacobian = np.asarray(self._jacobian(x))
            left, sizes, right = np.linalg.svd(jacobian, full_matrices=False)
            while abs(residuals).max() >= self._tolerance and damping < _MOST_DAMPING:
                inverse, trial = right.T @ (left * sizes / (sizes**2 + damping)).T, x
                # Further steps with the same Jacobian follow the conditions' narrow, curved valley.
                for _ in range(_VALLEY_STEPS):
                    trial = trial - inverse @ np.asarray(self._conditions(trial))
                if (new := np.asarray(self._conditions(trial))) @ new < residuals @ residuals:
                    x, residuals, damping = trial, new, damping * _AFTER_GOOD
                    break
                damping *= _AFTER_BAD
            else:
                break
        return x

    def tangents(self, x: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the tangent space, in columns."""
        _, sizes, right = np.linalg.svd(np.asarray(self._jacobian(x)))
        return right[(sizes > min(_RANK_SHARE * sizes[0], _RANK_SIZE)).sum() :].T

    def nearest(self, x: np.ndarray, rank: int) -> np.ndarray | None:
        """A point on the manifold near x, by Newton's method on `rank` conditions; or None."""
        for _ in range(_RETURN_ITERATIONS):
            residuals = np.asarray(self._conditions(x))
            if not self._tolerance <= abs(residuals).max() < _FAR_OFF:
                return x if abs(residuals).max() < self._tolerance else None
            left, sizes, right = np.linalg.svd(np.asarray(self._jacobian(x)), full_matrices=False)
            x = x - right[:rank].T @ (residuals @ left[:, :rank] / sizes[:rank])
        return None


def descend(
    manifold: Manifold, loss: Loss, x: np.ndarray, iterations: int, least_gain: float
) -> np.ndarray:
    """The point reached from x, which must lie on the manifold.

    The descent ends early once several iterations together gain less than `least_gain`.
    """
    damping, values = 1.0, [loss.value(x)]
    for _ in range(iterations):
        if len(values) > _PATIENCE and values[-1 - _PATIENCE] - values[-1] < least_gain:
            break
        basis = manifold.tangents(x)
        terms, jacobian = loss.terms(x), loss.jacobian(x, basis)
        while damping < _MOST_DAMPING and basis.size and np.isfinite(jacobian).all():
            step = basis @ _damped_step(terms, jacobian, damping)
            trial = manifold.nearest(x + step, rank=len(x) - basis.shape[1])
            if trial is not None and (lower := loss.value(trial)) < values[-1]:
                x, damping = trial, damping * _AFTER_GOOD
                values.append(lower)
                break
            damping *= _AFTER_BAD
        else:
            break
    return x


def _damped_step(terms: Terms, jacobian: np.ndarray, damping: float) -> np.ndarray:
    """The step that makes the linearised loss, plus damping·|step|², least.

    A bound counts only if the step violates it, which is found by Newton's method on that sum.
    """
    step = np.zeros(jacobian.shape[1])

    def model(step: np.ndarray) -> float:
        counted = terms._replace(values=terms.values + jacobian @ step).counted
        return counted @ counted + damping * step @ step

    for _ in range(_ACTIVE_SET_ITERATIONS):
        active = ~terms.is_bound | (terms.values + jacobian @ step > 0)
        rows = jacobian[active]
        matrix = rows.T @ rows + damping * np.eye(len(step))
        change = np.linalg.lstsq(matrix, -terms.values[active] @ rows)[0] - step
        best = min((step + 0.5**n * change for n in range(_ACTIVE_SET_ITERATIONS)), key=model)
        if not model(best) < model(step):
            break
        step = best
    return step
