"""The interpolant of y + ε within a step, derived from the tableau.

    (y + ε)(θ) = (1 − θ)·start + θ·end + θ·(1 − θ)·Δt·Σⱼ (2θ − 1)ʲ·Σᵢ weights[j, i]·kᵢ

ε itself is interpolated linearly and y is the difference, so ε is y's error between steps to the
accuracy of this one polynomial. Where the step's stages do not reach that accuracy, further ones
are added; they are evaluated only in steps that need output.
"""

import math
from typing import NamedTuple

import numpy as np

from gee_jax._methods.linear import solve_constrained
from gee_jax._series import conditions
from gee_jax._series.trees import trees_up_to

# The interpolant's error, as a share of one step's error in y, past which stages are added.
_ERROR_SHARE = 0.1
_MAX_EXTRA_STAGES = 24
_MAX_WEIGHT = 3e3
_CANDIDATES = np.linspace(0, 1, 11)


class Interpolant(NamedTuple):
    """`stages` are further rows of A, which start from y + ε. Columns cover all stages."""

    stages: np.ndarray
    weights: np.ndarray


class _Fit(NamedTuple):
    order: int
    error: float
    A: np.ndarray
    weights: np.ndarray


def _targets(order: int, degree: int) -> np.ndarray:
    """(θⁿ − θ)/(θ·(1 − θ))/density, in powers of 2θ − 1, for each tree."""
    rows = [
        [
            -sum(math.comb(k, j) / 2**k for k in range(tree.order - 1)) / tree.density
            for j in range(degree)
        ]
        for tree in trees_up_to(order)
    ]
    return np.array(rows)


def _constraints(
    A: np.ndarray, u: np.ndarray, order: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The order conditions, and the conditions that keep y's error out of y + ε."""
    phi = conditions.stage_weights(A, order)
    share = np.pad(1 - u, (0, len(A) - len(u)))
    leaks = np.vstack(conditions.perturbation_weights(A, phi, share, 1 if order < 4 else 2))
    required = np.pad(_targets(order, degree), ((0, len(leaks)), (0, 0)))
    return np.vstack([phi, leaks]), required


def _fit(A: np.ndarray, u: np.ndarray, usable: list[int], order: int) -> _Fit | None:
    """The weights of this order with the least error at the next, if there are any."""
    columns = [*usable, *range(len(u), len(A))]
    degree = max(order - 1, 1)
    constraints, required = _constraints(A, u, order, degree)
    symmetries = np.array([[tree.symmetry] for tree in trees_up_to(order + 1)])
    wishes = conditions.stage_weights(A, order + 1) / symmetries
    wished = _targets(order + 1, degree + 1) / symmetries
    small = 1e-3 / math.factorial(order + 1) * np.eye(len(columns))
    weights = np.zeros((degree + 1, len(A)))
    weights[:, columns] = solve_constrained(
        constraints[:, columns],
        np.pad(required, ((0, 0), (0, 1))),
        np.vstack([wishes[:, columns], small]),
        np.pad(wished, ((0, len(small)), (0, 0))),
    ).T
    misfit = np.abs(constraints @ weights[:degree].T - required).max()
    if misfit > 1e-11 or np.abs(weights).max() > _MAX_WEIGHT:
        return None
    errors = [_bubble(wishes @ weights.T - wished, theta) for theta in _CANDIDATES]
    return _Fit(order, float(np.linalg.norm(errors, axis=1).max()), A, weights)


def _bubble(coefficients: np.ndarray, theta: float) -> np.ndarray:
    return theta * (1 - theta) * coefficients @ (2 * theta - 1) ** np.arange(coefficients.shape[1])


def derive_interpolant(
    A: np.ndarray, u: np.ndarray, B: np.ndarray, order: int, usable: list[int]
) -> Interpolant:
    """An interpolant of at least the method's order, adding stages one at a time."""
    phi = conditions.stage_weights(A, order + 1)
    allowed = _ERROR_SHARE * np.linalg.norm(conditions.error_coefficients(B[0], phi, order + 1))

    def best_fit(A: np.ndarray, floor: int) -> _Fit:
        fits = (_fit(A, u, usable, q) for q in range(order + 1, floor - 1, -1))
        return next(filter(None, fits), _Fit(0, math.inf, A, np.zeros((1, len(A)))))

    def extended(fit: _Fit, theta: float) -> _Fit:
        row = theta * np.pad(B.sum(axis=0), (0, len(fit.A) - len(A)))
        row += _bubble(fit.weights.T, theta)
        return best_fit(np.pad(np.vstack([fit.A, row]), ((0, 0), (0, 1))), fit.order)

    fit = best_fit(A, 1)
    for _ in range(_MAX_EXTRA_STAGES):
        if fit.order > order or (fit.order == order and fit.error <= allowed):
            break
        options = [extended(fit, theta) for theta in _CANDIDATES]
        fit = min(options, key=lambda option: (-option.order, option.error))
    if fit.order < order:
        raise ValueError(
            f"no interpolant of order {order} was found for this method. Save only at the steps."
        )
    weights = np.where(abs(fit.weights) < 1e-13, 0, fit.weights)
    return Interpolant(fit.A[len(A) :], weights[: max(fit.order, 1)])


def check_interpolant(interpolant: Interpolant, A: np.ndarray, u: np.ndarray, order: int) -> None:
    """Refuse a stored interpolant that does not belong to this tableau."""
    stages, weights = interpolant
    whole = np.vstack([np.pad(A, ((0, 0), (0, len(stages)))), stages])
    degree = max(len(weights), order - 1)
    constraints, required = _constraints(whole, u, order, degree)
    padded = np.pad(weights, ((0, degree - len(weights)), (0, 0)))
    misfit = np.abs((constraints @ padded.T - required)[: len(trees_up_to(order)) + 1]).max()
    if misfit > 1e-10 or np.triu(whole).any():
        raise ValueError(
            f"interpolant is implicit or lacks order {order} with this tableau (off by "
            f"{misfit:.3g}). Delete it to have it derived."
        )
