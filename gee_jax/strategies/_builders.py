"""Classical global error estimators, built as tableaux from any explicit Runge-Kutta method."""

from fractions import Fraction
from typing import Any

import numpy as np

from gee_jax._methods.exact import MAX_ORDER, attained_order, false_claims, parse
from gee_jax._methods.numbers import exact_matrix, exact_vector, is_list
from gee_jax._methods.tableau import Tableau
from gee_jax._series.conditions import DECOUPLING_LEVELS, stage_weights


def extrapolation(A: Any, b: Any, *, name: str = "extrapolation") -> Tableau:
    """Global extrapolation: y takes whole steps and ỹ half steps, so γ = 2⁻ᵖ.

    Args:
        A, b: The Butcher tableau of an explicit Runge-Kutta method.
        name: The new method's name.

    Example:
        >>> from gee_jax.strategies import extrapolation
        >>> extrapolation([[0, 0], [1, 0]], ["1/2", "1/2"], name="heun")
        <Tableau heun: order 2, 6 stages, γ = 0.25>
    """
    A, b, order = runge_kutta(A, b)
    zero, s = 0 * A, len(b)
    whole = np.block([[A, zero, zero], [zero, A / 2, zero], [zero, zero + b / 2, A / 2]])
    U = [[1, 0]] * s + [[0, 1]] * (2 * s)
    B = [[*b, *0 * b, *0 * b], [*0 * b, *b / 2, *b / 2]]
    return _tableau(whole, U, B, order, Fraction(1, 2**order), "y-ytilde", name)


def solving_for_correction(A: Any, b: Any, dense: Any, *, name: str = "correction") -> Tableau:
    """Solving for the correction: integrate ε' = f(t, P + ε) − P' beside y.

    The method itself integrates ε where that gives a valid estimate, as for RK3(2)G1. Most methods,
    RK4 and Dormand-Prince among them, cannot see their own quadrature error that way; they get a
    short method on Newton-Cotes nodes for ε.

    Args:
        A, b: The Butcher tableau of an explicit Runge-Kutta method.
        dense: Its dense output, a row a stage: P(t + θ·Δt) = y + Δt·Σᵢⱼ dense[i][j]·θ^(j+1)·kᵢ.
        name: The new method's name.
    """
    A, b, order = runge_kutta(A, b)
    if not is_list(dense) or not len(dense):
        raise ValueError(f"dense is {dense!r:.60}. Give a row of coefficients for each stage.")
    dense = exact_matrix(dense, "dense", (len(b), len(exact_vector(dense[0], "dense[0]"))))
    if max(abs(dense.sum(axis=1) - b)) > 1e-13:
        raise ValueError("dense does not end at the step's result. Each row must sum to its b.")
    for corrector in ((A, b), _quadrature_method(order + 1)):
        coefficients = _with_corrector(A, b, dense, *corrector)
        faults = false_claims(parse(*coefficients, 0, "y-eps"), order, "BU")
        if not faults:
            return _tableau(*coefficients, order, 0, "y-eps", name)
    raise ValueError(f"dense needs order {order - 1} or more. With this one, {'; '.join(faults)}.")


def _with_corrector(
    A: np.ndarray, b: np.ndarray, dense: np.ndarray, A2: np.ndarray, b2: np.ndarray
) -> tuple[Any, Any, Any]:
    """A, U and B in y-ε form, where the method (A2, b2) integrates the equation for ε."""
    c, powers = A2.sum(axis=1)[:, None], np.arange(dense.shape[1]).astype(object)[None]
    values = c ** (powers + 1) @ dense.T
    slopes = ((powers + 1) * c**powers) @ dense.T
    whole = np.block([[A, 0 * values.T], [values - A2 @ slopes, A2]])
    return whole, [[1, 0]] * len(b) + [[1, 1]] * len(b2), [[*b, *0 * b2], [*-b2 @ slopes, *b2]]


def _quadrature_method(order: int) -> tuple[np.ndarray, np.ndarray]:
    """An explicit method on Newton-Cotes nodes that integrates, once and twice, to this order."""
    # An odd number s of nodes has order s + 1.
    s = max((order - 1) | 1, 3)
    c = [Fraction(i, s - 1) for i in range(s)]
    b = np.zeros(s, dtype=object)
    for i, node in enumerate(c):
        basis = np.array([Fraction(1)])
        for other in c[:i] + c[i + 1 :]:
            basis = np.convolve(basis, np.array([-other, 1]) / (node - other))
        b[i] = sum(coefficient / (k + 1) for k, coefficient in enumerate(basis))
    A = np.full((s, s), Fraction(0))
    for i in range(1, s):
        # b·A = b∘(1 − c) makes the double integral as accurate as the single one.
        A[i, i - 1] = b[i - 1] * (1 - c[i - 1]) / b[i] if i > 1 else 0
        A[i, 0] = c[i] - A[i].sum()
    return A, b


def runge_kutta(A: Any, b: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """A Butcher tableau in fractions, and its order."""
    b = exact_vector(b, "b")
    A = parse(A, [[1, 0]] * len(b), [b, b], 0, "y-eps").A
    order = 0
    while order < MAX_ORDER and attained_order(b, stage_weights(A, order + 1), order + 1) > order:
        order += 1
    if not order:
        raise ValueError(f"b sums to {float(b.sum()):.17g}. Its weights must sum to 1.")
    return A, b, order


def _tableau(A: Any, U: Any, B: Any, order: int, gamma: Any, form: str, name: str) -> Tableau:
    """The tableau, claiming the strongest decoupling that it has."""
    exact = parse(A, U, B, gamma, form)
    levels = (x for x in reversed(DECOUPLING_LEVELS) if not false_claims(exact, order, x))
    return Tableau(*exact[:3], order=order, gamma=gamma, decoupling=next(levels, "BU"), name=name)
