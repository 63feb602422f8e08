"""Embedded weights: a signal for step control that ε does not disturb.

The signal is Δt·Σ dᵢ·kᵢ. With d·Φ = 0 on trees of order below p it is O(Δtᵖ), and with d·u = 0 it
lacks the term Δt·J·ε that makes the increment of ε collapse the step.
"""

from typing import Any

import numpy as np

from gee_jax._methods.linear import solve_constrained
from gee_jax._series import conditions
from gee_jax._series.trees import span_of, trees_of

# The signal equals y's local error where that is this large, and exceeds it at smaller steps.
_CALIBRATION = 1e-5
# Penalties on the terms in Δt²·ε and Δt³·ε, where the stages leave room to cancel them.
_LEAK_PENALTIES = (10.0, 1.0)
# The term in Δt·ε² is of first order in Δt, so it too can collapse the step.
_SQUARE_PENALTY = 1e4
_SIZE_PENALTY = 1e-3


def _constraints(A: np.ndarray, u: np.ndarray, order: int) -> np.ndarray:
    return np.vstack([conditions.stage_weights(A, order)[: span_of(order).start], u])


def _leading_terms(A: np.ndarray, order: int) -> np.ndarray:
    """Rows that give 1 for a signal equal to Δtᵖ·y⁽ᵖ⁾/p!, which is blind to no tree."""
    densities = np.array([[tree.density] for tree in trees_of(order)])
    return densities * conditions.stage_weights(A, order)[span_of(order)]


def derive_embedded(
    A: np.ndarray, u: np.ndarray, B: np.ndarray, order: int, stages: list[int]
) -> np.ndarray | None:
    """Weights on the given stages, or None if the method leaves no room for any.

    Stages that depend on y + ε alone come first: ε cannot disturb a signal from those at all.
    """
    apart = u != 1
    for i in range(len(A)):
        apart[i] |= A[i, apart].any()
    own = [i for i in stages if not apart[i]]
    weights = _fitted(A, u, B, order, own) if own else None
    return _fitted(A, u, B, order, stages) if weights is None else weights


def _fitted(
    A: np.ndarray, u: np.ndarray, B: np.ndarray, order: int, stages: list[int]
) -> np.ndarray | None:
    phi = conditions.stage_weights(A, order + 1)
    leading = _leading_terms(A, order)
    leaks = conditions.perturbation_weights(A, phi, u, order)[1 : order - 1]
    penalties = [weight * rows for weight, rows in zip(_LEAK_PENALTIES, leaks)]
    wishes = np.vstack(
        [leading, _SQUARE_PENALTY * u**2, *penalties, _SIZE_PENALTY * np.eye(len(A))]
    )
    constraints = _constraints(A, u, order)
    d = np.zeros(len(A))
    d[stages] = solve_constrained(
        constraints[:, stages],
        np.zeros(len(constraints)),
        wishes[:, stages],
        1.0 * (np.arange(len(wishes)) < len(leading)),
    )
    if np.abs(leading @ d).max() < 1e-10:
        return None
    symmetries = np.array([tree.symmetry for tree in trees_of(order)])
    signal = np.linalg.norm(phi[span_of(order)] @ d / symmetries)
    local_error = np.linalg.norm(conditions.error_coefficients(B[0], phi, order + 1))
    return d * (signal_size(local_error, order) / signal)


def signal_size(local_error: Any, order: int) -> Any:
    """The norm of the signal's leading coefficients, given the norm of those of y's local error."""
    step = (_CALIBRATION / local_error) ** (1 / (order + 1))
    return step * local_error


def check_embedded(d: np.ndarray, A: np.ndarray, u: np.ndarray, order: int) -> None:
    """Refuse stored weights that do not belong to this tableau."""
    size = np.abs(d).max()
    misfit = np.abs(_constraints(A, u, order) @ d).max()
    if misfit > 1e-10 * size or np.abs(_leading_terms(A, order) @ d).max() <= 1e-10 * size:
        raise ValueError(
            f"embedded does not fit the tableau (off by {misfit:.3g}): it must vanish on u and "
            f"on trees below order {order}, and only there. Delete it to have it derived."
        )
