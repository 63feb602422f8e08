"""From random starts to feasible candidates: Adam, then damped Gauss-Newton."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import cho_factor, cho_solve

from gee_jax.search._recipe import Recipe
from gee_jax.search._residuals import Objective, equalities, objectives, violations
from gee_jax.search._space import Space

# A point whose constraints hold to this is worth polishing.
FEASIBLE = 1e-9
_FIRST_WEIGHT = 0.2
_LAST_WEIGHT = 1e-4
# The share of the Gauss-Newton steps that drop the objectives and only project.
_PROJECTION_SHARE = 0.2


class Outcome(NamedTuple):
    """Where starts ended: the unknowns, their largest violation, and their objective."""

    x: Any
    residual: Any
    score: Any


class Landscape:
    """The penalised problem of one recipe. `weight` sets the objectives against the constraints."""

    def __init__(self, recipe: Recipe, objective: Objective | None) -> None:
        self.recipe = recipe
        self.space = Space(recipe)
        self._objective = objective

    def constraints(self, x: jax.Array) -> jax.Array:
        """Zero exactly where `x` is feasible."""
        method = self.space.coefficients(x)
        outside = violations(self.recipe, method).counted
        return jnp.concatenate([equalities(self.recipe, method), outside])

    def custom(self, x: jax.Array) -> jax.Array:
        """The user's objective, or zero."""
        if self._objective is None:
            return jnp.zeros(())
        value = jnp.asarray(self._objective(self.space.coefficients(x)), float)
        if value.shape:
            raise ValueError(f"objective returned shape {value.shape}. Return one number.")
        return value

    def terms(self, x: jax.Array, weight: Any) -> jax.Array:
        """Everything whose squares the loss sums."""
        aims = objectives(self.recipe, self.space.coefficients(x))
        return jnp.concatenate([self.constraints(x), weight * aims])

    def loss(self, x: jax.Array, weight: Any) -> jax.Array:
        """|constraints|² + weight²·(|objectives|² + custom)."""
        return jnp.sum(self.terms(x, weight) ** 2) + weight**2 * self.custom(x)

    def outcome(self, x: jax.Array) -> Outcome:
        """Judge one candidate."""
        aims = objectives(self.recipe, self.space.coefficients(x))
        return Outcome(x, jnp.max(abs(self.constraints(x))), aims @ aims + self.custom(x))


def explore(landscape: Landscape, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Run Adam from one start. Returns where it ends, and the loss there."""
    steps = landscape.recipe.adam_steps
    adam = optax.adam(optax.cosine_decay_schedule(0.03, max(steps, 1), 0.03), b2=0.99)
    # The logarithm evens out gradients that span many magnitudes at high order.
    gradient = jax.grad(lambda x: jnp.arcsinh(landscape.loss(x, _FIRST_WEIGHT)))

    def update(_: Any, carry: Any) -> Any:
        x, state = carry
        change, state = adam.update(gradient(x), state)
        return x + change, state

    x, _ = jax.lax.fori_loop(0, steps, update, (x, adam.init(x)))
    return x, landscape.loss(x, _FIRST_WEIGHT)


def refine(landscape: Landscape, x: jax.Array) -> Outcome:
    """Fade the objectives out under Levenberg-Marquardt, and end on the constraints."""
    steps = landscape.recipe.newton_steps
    projecting = round(steps * _PROJECTION_SHARE)
    fading = np.geomspace(_FIRST_WEIGHT, _LAST_WEIGHT, steps - projecting)
    weights = np.concatenate([fading, np.zeros(projecting)])

    def update(carry: Any, weight: Any) -> Any:
        x, damping = carry
        trial, better = _damped_step(landscape, x, weight, damping)
        damping = jnp.clip(damping * jnp.where(better, 0.4, 3.0), 1e-13, 1e4)
        return (jnp.where(better, trial, x), damping), None

    (x, _), _ = jax.lax.scan(update, (x, jnp.ones(())), weights)
    return landscape.outcome(x)


def _damped_step(
    landscape: Landscape, x: jax.Array, weight: jax.Array, damping: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where a step leads, and whether the loss is lower there."""
    terms, linear = jax.linearize(lambda x: landscape.terms(x, weight), x)
    identity = jnp.eye(len(x))
    transposed = jax.vmap(linear)(identity)
    factor = cho_factor(transposed @ transposed.T + damping * identity)
    slope = transposed @ terms + weight**2 / 2 * jax.grad(landscape.custom)(x)

    # A second solve bends the step along the constraints' narrow, curved valley. One loop serves
    # for that and for the verdict, since compiling is most of a small search.
    def bent(step: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        found = landscape.terms(x + step, weight)
        missed = found - terms - step @ transposed
        return step - cho_solve(factor, transposed @ missed), (x + step, found @ found)

    _, (points, squares) = jax.lax.scan(bent, -cho_solve(factor, slope), length=2)
    rise = (
        squares[1] - terms @ terms + weight**2 * (landscape.custom(points[1]) - landscape.custom(x))
    )
    return points[1], rise < 0
