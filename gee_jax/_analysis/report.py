"""The checker: a tableau's order, decoupling, errors and stability, in exact arithmetic."""

import dataclasses
import math
from fractions import Fraction
from typing import Any

import numpy as np

from gee_jax._analysis.oscillation import (
    STABLE_PHASE,
    default_phase,
    followed_periods,
    largest_growth,
    rounded_periods,
)
from gee_jax._analysis.stiff import stiff_report
from gee_jax._methods import exact as exactly
from gee_jax._methods.catalogue import MethodLike, method_path
from gee_jax._methods.exact import TOLERANCE, Exact, largest
from gee_jax._methods.file import naming, read_fields
from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._methods.schedule import schedule
from gee_jax._methods.tableau import Tableau
from gee_jax._series import conditions, stability
from gee_jax._series.conditions import DECOUPLING_CONDITIONS, DECOUPLING_LEVELS
from gee_jax._series.trees import trees_of


@dataclasses.dataclass(frozen=True)
class MethodReport:
    """What is true of a tableau. `str(report)` says it in words.

    Attributes:
        name, stages, evals, gamma: As in the `Tableau`.
        order, companion_order, corrected_order: Those of y, ỹ and y + ε, as found.
        gamma_holds: Whether ỹ's leading error is γ times y's.
        decoupled: For each of "BU", "BAU" and "BcU", whether it is diagonal in y-ỹ form.
        residual: The largest violation of the claimed order and decoupling conditions.
        error_norm, corrected_error_norm: 2-norms of the leading error coefficients of y and y + ε.
        blind_spots: The elementary differentials that y's leading error lacks.
        stability_order: The q for which det(exp(z)·I − R(z)) = O(z^q).
        real_interval, imaginary_interval: How far along each axis the method is stable.
        abscissae: The smallest and the largest c.
        false_claims: A sentence for each claim that does not hold.
        growth: The most by which a step amplifies an error of an undamped oscillation, as a share
            of that error, for Δt·ω up to 1.5.
        periods: For how many periods of such an oscillation y keeps a correct digit, and ε is
            within half of its error, at the default tolerance. The count ends at a million.
    """

    name: str
    stages: int
    evals: int
    gamma: Fraction
    order: int
    companion_order: int
    corrected_order: int
    gamma_holds: bool
    decoupled: dict[str, bool]
    residual: float
    error_norm: float
    corrected_error_norm: float
    blind_spots: tuple[str, ...]
    stability_order: int
    real_interval: float
    imaginary_interval: float
    abscissae: tuple[float, float]
    false_claims: tuple[str, ...]
    growth: float = math.nan
    periods: float = math.nan

    @property
    def ok(self) -> bool:
        """Whether all that the tableau claims is true."""
        return not self.false_claims

    def __str__(self) -> str:
        diagonal = ", ".join(f"{k} {'yes' if v else 'no'}" for k, v in self.decoupled.items())
        lines = {
            "stages": f"{self.stages}, with {self.evals} calls of f a step",
            "order": f"y {self.order}, ỹ {self.companion_order}, y + ε {self.corrected_order}",
            "gamma relation": f"{'holds' if self.gamma_holds else 'fails'} for γ = {self.gamma}",
            "decoupling": diagonal.replace("BcU", "B·diag(c)·U"),
            "largest residual": f"{self.residual:.1e}",
            "error norms": f"y {self.error_norm:.2e}, y + ε {self.corrected_error_norm:.2e}",
            "blind spots": ", ".join(self.blind_spots) or "none",
            "stability order": self.stability_order,
            "stability interval": f"real {self.real_interval:.2f}, "
            f"imaginary {self.imaginary_interval:.2f}",
            "oscillations": f"errors grow by {self.growth:.1e} a step for Δt·ω ≤ {STABLE_PHASE}; "
            f"ε follows them for {rounded_periods(self.periods)} periods",
            "abscissae": "from {:.3g} to {:.3g}".format(*self.abscissae),
            "claims": "all true" if self.ok else "FALSE: " + "; ".join(self.false_claims),
        }
        return "\n".join([self.name, *(f"  {key:<20}{value}" for key, value in lines.items())])


def check_method(method: MethodLike) -> Any:
    """Analyse a catalogue method, a method's file or a `Tableau`. False claims raise no error.

    Returns a `MethodReport`; or for a stiff method one with `order`, `l_stable` and `ok`.

    Args:
        method: A name, a path or a method.

    Example:
        >>> import gee_jax as gee
        >>> report = gee.check_method("glee35")
        >>> report.order, report.decoupled["BAU"], round(report.real_interval, 2)
        (3, False, 3.36)
    """
    if isinstance(method, Tableau):
        return _report(method.name, method.exact, method.order, method.decoupling)
    if isinstance(method, Rosenbrock):
        return stiff_report(method)
    path = method_path(method)
    fields = read_fields(path)
    if isinstance(fields, Rosenbrock):
        return stiff_report(fields)
    with naming(path):
        exact = exactly.parse(*(fields[key] for key in ("A", "U", "B", "gamma", "form")))
        claims = exactly.checked_claims(fields["order"], fields["decoupling"])
    report = _report(str(fields["name"]), exact, *claims)
    if report.ok:
        try:
            Tableau(**fields)
        except ValueError as error:
            return dataclasses.replace(report, false_claims=(str(error),))
    return report


def _norm(terms: np.ndarray) -> float:
    scale = largest(terms) or 1.0
    return scale * float(np.linalg.norm([largest(np.array(term)) / scale for term in terms]))


def _report(name: str, method: Exact, claimed: int, decoupling: str) -> MethodReport:
    A, U, B = method.in_form("y-ytilde")
    phi = conditions.stage_weights(A, claimed + 2)
    corrected = conditions.corrected_weights(B, method.gamma)
    order, companion_order, corrected_order = (
        exactly.attained_order(b, phi, claimed + 2) for b in (*B, corrected)
    )
    leading = min(order, claimed) + 1
    off_diagonals = conditions.decoupling_residuals(A, U[:, 1], B, phi)
    residuals = [
        conditions.order_residuals(B[0], phi, claimed),
        conditions.order_residuals(corrected, phi, claimed + 1),
        off_diagonals[: DECOUPLING_LEVELS[decoupling]].ravel(),
    ]
    errors = conditions.relative_errors(B[0], phi, leading)
    c = [float(x) for x in A.sum(axis=1)]
    return MethodReport(
        name=name,
        stages=len(A),
        evals=schedule(method).evals,
        gamma=method.gamma,
        order=order,
        companion_order=companion_order,
        corrected_order=corrected_order,
        gamma_holds=corrected_order > order,
        decoupled={
            key: largest(row) <= TOLERANCE for key, row in zip(DECOUPLING_CONDITIONS, off_diagonals)
        },
        residual=largest(np.concatenate(residuals)),
        error_norm=_norm(conditions.error_coefficients(B[0], phi, leading)),
        corrected_error_norm=_norm(conditions.error_coefficients(corrected, phi, leading + 1)),
        blind_spots=tuple(
            tree.differential
            for tree, error in zip(trees_of(leading), errors)
            if abs(error) <= TOLERANCE
        ),
        abscissae=(min(c), max(c)),
        false_claims=tuple(exactly.false_claims(method, claimed, decoupling)),
        **_stability(method, claimed),
    )


def _stability(method: Exact, order: int) -> dict[str, Any]:
    residuals = stability.stability_residuals(
        stability.stability_polynomial(*method[:3]), 2 * order + 8
    )
    # The n-th residual sums 2ⁿ products, each with the rounding of the coefficients.
    vanishing = [abs(term) <= TOLERANCE * 2**n for n, term in enumerate(residuals)]
    with np.errstate(all="ignore"):
        A, U, B = (x.astype(float) for x in method[:3])
        polynomial = stability.stability_polynomial(A, U, B)
        return {
            "growth": largest_growth(polynomial),
            "periods": followed_periods(polynomial, default_phase(A, B[0], order)),
            "stability_order": [*vanishing, False].index(False),
            "real_interval": stability.stability_interval(polynomial, -1),
            "imaginary_interval": stability.stability_interval(polynomial, 1j),
        }
