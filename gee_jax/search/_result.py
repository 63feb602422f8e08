"""What a search returns."""

import dataclasses

from gee_jax._analysis.report import check_method
from gee_jax._methods.tableau import Tableau
from gee_jax._text import table


class NoMethodFound(RuntimeError):
    """No start met the constraints.

    Args:
        message: What to try.
        residual: The smallest violation that any reached.
    """

    def __init__(self, message: str, residual: float = float("nan")) -> None:
        super().__init__(message)
        self.residual = residual


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A verified method.

    Attributes:
        method: Its tableau.
        score: Its objective: lower is better.
        calls: If it was run on problems, the geometric mean of its calls of f to reach the goal.
        sharp: The share of those runs whose estimate was within 10% of the true error.
    """

    method: Tableau
    score: float
    calls: float | None = None
    sharp: float | None = None


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """The best candidates, best first. `str(result)` is their table.

    Attributes:
        method: The best, or the one that the recipe picks.
        candidates: All that were verified.
        feasible: How many starts ended on the constraints.
    """

    method: Tableau
    candidates: tuple[Candidate, ...]
    feasible: int

    def __str__(self) -> str:
        rows = []
        for rank, candidate in enumerate(self.candidates, 1):
            report = check_method(candidate.method)
            errors = (report.error_norm, report.corrected_error_norm, report.residual)
            figures = [f"{candidate.score:.4g}", report.evals, f"{report.real_interval:.2f}"]
            rows.append([rank, *figures, *(f"{error:.1e}" for error in errors)])
            if candidate.calls is not None:
                rows[-1] += [f"{candidate.calls:.0f}", f"{candidate.sharp:.0%}"]
        head = ["rank", "score", "evals", "real interval", "error of y", "of y + ε", "residual"]
        ran = self.candidates[0].calls is not None
        return table(head + ["calls of f", "sharp"] * ran, rows)
