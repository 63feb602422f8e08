"""What a search must make zero, keep within bounds, and make small."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._analysis.oscillation import default_phase, followed_periods_estimate
from gee_jax._series import conditions
from gee_jax._series.conditions import DECOUPLING_LEVELS, Numbers, join
from gee_jax._series.stability import spectral_radius, stability_polynomial, stability_residuals
from gee_jax.search._recipe import Recipe
from gee_jax.search._space import Coefficients

Objective = Callable[[Coefficients], Any]

# A typical |Δt·λ|, which weighs each order of error against the one before.
_TYPICAL_STEP = 0.5
_STABILITY_SAMPLES = 16
# Aim inside the limits, since a penalty is always violated a little.
_MARGIN = 1.02
# The phase of the steps is known only roughly, so the estimate must last at these multiples of it.
_PHASE_SCATTER = np.array([0.9, 1.1])
# An oscillation is to be damped by this share of a term of its series, to be safe between samples.
_LEAST_DAMPING = 0.05
# Below this share of the imaginary interval, one term of the series sets the sign of the growth.
_LOWEST_PHASE = 0.3
# The order conditions hold only to this, and so does the growth in a step.
_GROWTH_ROUNDING = 1e-12
# At a phase where the term is below this, that rounding would be noise that stops the descent.
_LEAST_TERM = 100 * _GROWTH_ROUNDING


class Terms(NamedTuple):
    """The terms of a sum of squares. One that `is_bound` counts only while it is positive."""

    values: Numbers
    is_bound: Numbers

    @classmethod
    def plain(cls, values: Numbers) -> "Terms":
        """Terms that should be near zero."""
        return cls(values, np.zeros(len(values), bool))

    @classmethod
    def bounds(cls, values: Numbers) -> "Terms":
        """Terms that should be at most zero."""
        return cls(values, np.ones(len(values), bool))

    @classmethod
    def joined(cls, parts: list["Terms"]) -> "Terms":
        """All the terms of several parts."""
        return cls(*(join(list(each)) for each in zip(*parts)))

    def scaled(self, factor: float) -> "Terms":
        """The terms times a positive factor."""
        return self._replace(values=factor * self.values)

    @property
    def counted(self) -> Numbers:
        """The values, with zero for each bound that holds."""
        xp = self.values.__array_namespace__()
        return xp.where(self.is_bound & (self.values <= 0), 0, self.values)


def _like(number: Fraction, array: Numbers) -> Any:
    if array.dtype == object:
        return (array.flat[0] * 0 + number.numerator) / number.denominator
    return float(number)


def equalities(recipe: Recipe, method: Coefficients) -> Numbers:
    """The order, γ, decoupling, stage order, stability order and linear order conditions."""
    A, U, B = method
    p = recipe.order
    phi = conditions.stage_weights(A, p + 1)
    corrected = conditions.corrected_weights(B, _like(recipe.gamma, A))
    decoupling = conditions.decoupling_residuals(A, U[:, 1], B, phi)
    parts = [
        conditions.order_residuals(B[0], phi, p),
        conditions.order_residuals(corrected, phi, p + 1),
        decoupling[: DECOUPLING_LEVELS[recipe.decoupling]].reshape(-1),
    ]
    parts += [
        conditions.stage_order_residuals(A, phi, stage, order)
        for stage, order in enumerate(recipe.stage_orders)
        if order > 1
    ]
    if recipe.stability_order:
        parts.append(stability_residuals(stability_polynomial(A, U, B), recipe.stability_order))
    for weights, known, order in zip((B[0], corrected), (p, p + 1), recipe.linear_orders):
        # The coefficient of zⁿ in the stability polynomial is b·Aⁿ⁻¹·1.
        for n in range(1, order + 1):
            parts += [(weights.sum(keepdims=True) * math.factorial(n) - 1)] * (n > known)
            weights = weights @ A
    return join(parts)


def violations(recipe: Recipe, method: Coefficients) -> Terms:
    """By how much the coefficients and the abscissae leave their bounds."""
    A, U, B = method
    parts = [jnp.zeros(1)]
    if recipe.max_coefficient:
        entries = join([A[np.tril_indices(len(A), -1)], U.ravel(), B.ravel()])
        parts.append(abs(entries) * _MARGIN - recipe.max_coefficient)
    if recipe.unit_abscissae:
        parts.append(abs(A.sum(axis=1) - 0.5) - 0.5)
    return Terms.bounds(join(parts))


def objectives(recipe: Recipe, method: Coefficients) -> jax.Array:
    """Terms whose sum of squares the search makes small."""
    return Terms.joined([error_terms(recipe, method), stability_terms(recipe, method)]).counted


def error_terms(recipe: Recipe, method: Coefficients) -> Terms:
    """The objectives on accuracy, coupling, sharpness and visibility."""
    A, U, B = method
    p, share = recipe.order, U[:, 1]
    phi = conditions.stage_weights(A, p + 3)
    corrected = conditions.corrected_weights(B, float(recipe.gamma))
    # In these units, a method with no term of some order has an error near 1 there.
    unit = math.factorial(p + 2)
    y_error = unit * conditions.error_coefficients(B[0], phi, p + 1)
    corrected_error = unit * join(
        [
            conditions.error_coefficients(corrected, phi, p + 2),
            conditions.error_coefficients(corrected, phi, p + 3) * _TYPICAL_STEP,
        ]
    )
    parts = [Terms.plain(recipe.accuracy * corrected_error)]
    if recipe.coupling:
        # What leaks into ỹ spoils the estimate; what leaks into y only changes the error.
        for weights, source, harm in ((B[1], 1 - share, 10.0), (B[0], share, 0.3)):
            third, fourth = conditions.leaks(A, phi, weights, source, 4)[2:]
            parts.append(
                Terms.plain(recipe.coupling * harm * join([third, fourth * _TYPICAL_STEP]))
            )
        # A stage that starts outside the segment from y to ỹ magnifies ε, and may leave f's domain.
        parts.append(Terms.bounds(recipe.coupling * 0.1 * (abs(share - 0.5) - 0.5)))
    if recipe.sharpness:
        surplus = jnp.log(_norm(y_error) / _norm(corrected_error) / recipe.sharpness)
        # More sharpness than was asked for only makes y less accurate.
        parts.append(Terms.bounds(jnp.stack([-surplus, 0.1 * surplus])))
    if recipe.visibility:
        relative = conditions.relative_errors(B[0], phi, p + 1)
        typical = _norm(y_error) / (p + 2)
        parts.append(Terms.bounds(recipe.visibility - abs(relative) / typical))
    return Terms.joined(parts)


def stability_terms(recipe: Recipe, method: Coefficients) -> Terms:
    """The objectives on stability, and on how long the estimate follows an oscillation."""
    polynomial, parts = stability_polynomial(*method), [jnp.zeros(0)]
    if (z := _stability_points(recipe)).size:
        growth = spectral_radius(polynomial, z, smoothing=1e-14)
        parts.append(3 * (jnp.log(growth) - 0.05 * np.maximum(z.real, -1)))
    if recipe.periods:
        phases = default_phase(method.A, method.B[0], recipe.order) * _PHASE_SCATTER
        parts.append(0.1 * jnp.log(recipe.periods / followed_periods_estimate(polynomial, phases)))
    if recipe.periods and recipe.imaginary_stability:
        parts.append(jnp.arcsinh(_oscillation_growth(recipe, polynomial) + _LEAST_DAMPING))
    return Terms.bounds(join(parts))


def slow_growth_terms(recipe: Recipe, method: Coefficients) -> Terms:
    """A bound against growth at phases that are too low for `stability_terms` to sample.

    The leading term of the growth has the right sign if, in units of the next term, the growth
    rises from the first sample to the second.
    """
    if not (recipe.periods and recipe.imaginary_stability):
        return Terms.bounds(jnp.zeros(0))
    growth = _oscillation_growth(recipe, stability_polynomial(*method))[:2]
    return Terms.bounds(jnp.arcsinh(_LEAST_DAMPING - jnp.diff(growth)))


def _oscillation_growth(recipe: Recipe, polynomial: Numbers) -> jax.Array:
    """The growth in a step at rising phases.

    Over many periods a growth of 1e-5 a step is fatal, so the unit is a term of R's series.
    """
    phases = np.linspace(_LOWEST_PHASE, _MARGIN, _STABILITY_SAMPLES) * recipe.imaginary_stability
    power = recipe.order + 4
    term = phases**power / math.factorial(power)
    phases, unit = phases[term > _LEAST_TERM], term[term > _LEAST_TERM] + _GROWTH_ROUNDING
    return jnp.log(spectral_radius(polynomial, 1j * phases, smoothing=1e-24)) / unit


def _norm(terms: jax.Array) -> jax.Array:
    return jnp.sqrt(terms @ terms + 1e-30)


def _stability_points(recipe: Recipe) -> np.ndarray:
    ray = np.linspace(0, _MARGIN, _STABILITY_SAMPLES + 1)[1:]
    ends = [end for end in (-recipe.real_stability, 1j * recipe.imaginary_stability) if end]
    points = [complex(*point) for point in recipe.spectrum]
    return np.concatenate([np.array(points, complex), *(ray * end for end in ends)])
