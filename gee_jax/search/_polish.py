"""From a float64 candidate to 40 exact digits."""

import dataclasses
import decimal
from fractions import Fraction
from typing import Any

import numpy as np

from gee_jax._methods.exact import largest
from gee_jax._methods.tableau import Tableau
from gee_jax._series.conditions import Numbers, join
from gee_jax.search._recipe import Recipe
from gee_jax.search._residuals import equalities
from gee_jax.search._space import Coefficients, Space

DIGITS = 40
RESIDUAL = 1e-32
# A published method may lie where the conditions are singular. Newton's method then stalls near the
# square of the rank's tolerance, which is still far below the rounding of float64.
_SINGULAR_RESIDUAL = 1e-20
_ITERATIONS = 60
# A complex step this short leaves no trace of the second derivative.
_NUDGE = 1e-30
# The Jacobian is kept while the unknowns move by less than this.
_UNMOVED = 1e-14
# The conditions are not independent. Singular values below these shares count as zero.
_RANK_TOLERANCES = (1e-11, 1e-8)


class Polisher:
    """Newton's method with residuals in long decimals and a Jacobian in float64."""

    def __init__(self, recipe: Recipe, space: Space) -> None:
        self._may_be_singular = bool(recipe.companion or recipe.start)
        self._limit = _SINGULAR_RESIDUAL if self._may_be_singular else RESIDUAL
        # A published companion has 16 digits, and needs polishing too.
        thawed = dataclasses.replace(recipe, freeze_companion=False)
        self._recipe, self._searched, self._space = recipe, space, Space(thawed)

    def _conditions(self, x: Numbers) -> Numbers:
        """The abscissae, then the equalities."""
        method = self._space.coefficients(x)
        return join([method.A.sum(axis=1), equalities(self._recipe, method)])

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """By complex steps, which are exact for polynomials and need no compiling."""
        columns = [self._conditions(x + 1j * _NUDGE * unit).imag for unit in np.eye(len(x))]
        return np.transpose(columns) / _NUDGE

    def __call__(self, x: np.ndarray) -> Coefficients | None:
        """Coefficients as fractions, or None if the iteration does not converge."""
        x = self._space.unknowns(self._searched.coefficients(x).table)
        edges = self._space.abscissae_at_edges(x) if self._recipe.unit_abscissae else {}
        for tolerance in _RANK_TOLERANCES:
            with decimal.localcontext(prec=2 * DIGITS):
                digits = self._iterate(x, edges, tolerance)
            if digits is not None:
                method = self._rounded(digits, edges)
                if largest(equalities(self._recipe, method)) < self._limit:
                    return method
        return None

    def verified(self, x: np.ndarray) -> Tableau | None:
        """The polished method, if its claims and bounds hold and the solver can interpolate it."""
        if (coefficients := self(x)) is None:
            return None
        recipe, c = self._recipe, coefficients.A.sum(axis=1)
        if recipe.unit_abscissae and not 0 <= c.min() <= c.max() <= 1:
            return None
        if 0 < recipe.max_coefficient < max(abs(each).max() for each in coefficients):
            return None
        claims = {"order": recipe.order, "gamma": recipe.gamma, "decoupling": recipe.decoupling}
        try:
            method = Tableau(*coefficients, form="y-ytilde", name=recipe.name, **claims)  # type: ignore[arg-type]
            return method if method.interpolant.weights.size else None
        except ValueError:
            return None

    def _iterate(self, start: np.ndarray, edges: dict[int, int], tolerance: float) -> Any:
        x = np.array(list(map(decimal.Decimal, start)))
        linearised_at = jacobian = np.full_like(start, np.inf)
        for _ in range(_ITERATIONS):
            values = self._conditions(x)
            values[list(edges)] -= np.array(list(edges.values()), object)
            rows = [*edges, *range(self._space.stages, len(values))]
            residuals = values[rows].astype(float)
            if not abs(residuals).max() < 1e-3:
                return None
            if abs(residuals).max() < 10.0 ** -(DIGITS + 2):
                return x
            if abs(x.astype(float) - linearised_at).max() > _UNMOVED:
                linearised_at = x.astype(float)
                jacobian = self._jacobian(linearised_at)[rows]
            step = np.linalg.lstsq(jacobian, residuals, rcond=tolerance)[0]
            if self._may_be_singular and abs(step).max() < RESIDUAL:
                return x
            x = x - np.array(list(map(decimal.Decimal, step)))
        return None

    def _rounded(self, digits: np.ndarray, edges: dict[int, int]) -> Coefficients:
        x = np.array([round(Fraction(value), DIGITS) for value in digits])
        for stage, edge in edges.items():
            if unknowns := self._space.unknowns_in_row(stage):
                x[unknowns[0]] += edge - self._space.coefficients(x).A[stage].sum()
        return self._space.coefficients(x)
