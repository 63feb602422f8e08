"""What a search returns."""

import dataclasses

from gee_jax._analysis.report import check_method
from gee_jax._methods.tableau import Tableau
from gee_jax._text import table


class NoMethodFound(RuntimeError):
    """No start met the constraints. `residual` is the smallest violation that any reached."""

    def __init__(self, message: str, residual: float = float("nan")) -> None:
        super().__init__(message)
        self.residual = residual


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A verified method, and its objective: lower is better."""

    method: Tableau
    score: float


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """The best candidates, best first. `str(result)` is their table.

    Attributes:
        method: The best, or the one that the recipe picks.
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
        head = ["rank", "score", "evals", "real interval", "error of y", "of y + ε", "residual"]
        return table(head, rows)
