"""Least squares under linear constraints."""

import numpy as np

_RANK_TOLERANCE = 1e-11


def solve_constrained(
    constraints: np.ndarray, required: np.ndarray, wishes: np.ndarray, wished: np.ndarray
) -> np.ndarray:
    """Minimise |wishes·x − wished| among the x that best meet constraints·x = required."""
    particular, _, rank, _ = np.linalg.lstsq(constraints, required, rcond=_RANK_TOLERANCE)
    freedom = np.linalg.svd(constraints)[2][rank:].T
    shift = np.linalg.lstsq(wishes @ freedom, wished - wishes @ particular)[0]
    return particular + freedom @ shift
