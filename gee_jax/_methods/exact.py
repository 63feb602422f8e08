"""A tableau's exact coefficients, its two forms, and what they truly satisfy."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gee_jax._files import suggestion
from gee_jax._methods.numbers import exact, exact_matrix, is_list, whole_number
from gee_jax._series import conditions
from gee_jax._series.conditions import DECOUPLING_CONDITIONS, DECOUPLING_LEVELS
from gee_jax._series.trees import trees_of

FORMS = ("y-eps", "y-ytilde")
MAX_ORDER = 8
MAX_STAGES = 48
# Coefficients rounded to float64 meet their conditions about this well.
TOLERANCE = 1e-13


class Exact(NamedTuple):
    """Object arrays of fractions in y-ε form, and γ."""

    A: np.ndarray
    U: np.ndarray
    B: np.ndarray
    gamma: Fraction

    def in_form(self, form: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, U and B in either form."""
        if _checked_form(form) == "y-eps":
            return self.A, self.U, self.B
        return self.A, self.U @ _inverse_change(self.gamma), _change(self.gamma) @ self.B


def _change(gamma: Fraction) -> np.ndarray:
    """T, which takes (y, ε) to (y, ỹ)."""
    return np.array([[1, 0], [1, 1 - gamma]], dtype=object)


def _inverse_change(gamma: Fraction) -> np.ndarray:
    return np.array([[1, 0], [-1 / (1 - gamma), 1 / (1 - gamma)]], dtype=object)


def _checked_form(form: Any) -> str:
    if form not in FORMS:
        raise ValueError(f"form is {form!r:.60}. {suggestion(form, FORMS)}")
    return form


def parse(A: Any, U: Any, B: Any, gamma: Any, form: str) -> Exact:
    """Read coefficients in either form, and refuse malformed or implicit ones."""
    if not is_list(A):
        raise ValueError(f"A is {A!r:.60}. Give a square matrix, as a list of rows.")
    s = whole_number(len(A), "the number of stages (rows of A)", 1, MAX_STAGES)
    A, U, B = (
        exact_matrix(A, "A", (s, s)),
        exact_matrix(U, "U", (s, 2)),
        exact_matrix(B, "B", (2, s)),
    )
    gamma = exact(gamma, "gamma")
    if gamma == 1:
        raise ValueError("gamma is 1, so y and ỹ have the same error. Use any other value.")
    for i, j in zip(*np.triu_indices(s)):
        if A[i, j]:
            raise ValueError(
                f"A[{i}][{j}] is {A[i, j]}, which makes the method implicit. Only explicit "
                "methods run: A must be zero on and above the diagonal."
            )
    if _checked_form(form) == "y-ytilde":
        U, B = U @ _change(gamma), _inverse_change(gamma) @ B
    for row, weight in enumerate(U[:, 0]):
        if abs(weight - 1) > TOLERANCE:
            raise ValueError(
                f"U[{row}] is inconsistent: it takes {float(weight):.17g} times the solution. U's "
                "first column must be 1 in y-eps form, and its rows sum to 1 in y-ytilde form."
            )
    for array in (A, U, B):
        array.flags.writeable = False
    return Exact(A, U, B, gamma)


def largest(values: np.ndarray) -> float:
    """The largest magnitude, as a float."""
    return float(min(max(map(abs, values.flat), default=0), 10**300))


def attained_order(b: np.ndarray, phi: np.ndarray, limit: int) -> int:
    """The order of the weights `b`, up to `limit`."""
    for order in range(limit):
        if largest(conditions.relative_errors(b, phi, order + 1)) > TOLERANCE:
            return order
    return limit


def false_claims(method: Exact, order: int, decoupling: str) -> list[str]:
    """A sentence for each way in which the method is not what it claims."""
    A, U, B = method.in_form("y-ytilde")
    phi = conditions.stage_weights(A, order + 1)
    faults = []
    found = attained_order(B[0], phi, order + 1)
    if found < order:
        faults.append(f"y has order {found}, not {order}: {_worst(B[0], phi, found + 1)}")
    if found > order:
        faults.append(f"y has an order above {order}, so ε has no leading error to estimate")
    corrected = conditions.corrected_weights(B, method.gamma)
    found = attained_order(corrected, phi, order + 1)
    if found <= order:
        faults.append(
            f"the gamma relation fails for gamma = {method.gamma}, so y + ε has order {found}, "
            f"not {order + 1}: {_worst(corrected, phi, found + 1)}"
        )
    off_diagonals = conditions.decoupling_residuals(A, U[:, 1], B, phi)
    faults += [
        f"decoupling {decoupling!r} needs a diagonal {name}, which is off by {largest(row):.3g}"
        for name, row in zip(DECOUPLING_CONDITIONS[: DECOUPLING_LEVELS[decoupling]], off_diagonals)
        if largest(row) > TOLERANCE
    ]
    return faults


def _worst(b: np.ndarray, phi: np.ndarray, order: int) -> str:
    errors = conditions.relative_errors(b, phi, order)
    tree = trees_of(order)[int(np.argmax(abs(errors)))]
    return f"the order condition for {tree.differential} is off by {largest(errors):.3g}"


def checked_claims(order: Any, decoupling: Any) -> tuple[int, str]:
    """The claimed order and decoupling level, if they are well formed."""
    if not isinstance(decoupling, str) or decoupling not in DECOUPLING_LEVELS:
        raise ValueError(
            f"decoupling is {decoupling!r:.60}. {suggestion(decoupling, DECOUPLING_LEVELS)}"
        )
    return whole_number(order, "order", 1, MAX_ORDER), decoupling
