"""What a search returns."""

import dataclasses
import math

import numpy as np

from gee_jax._analysis.report import check_method
from gee_jax._methods.tableau import Tableau
from gee_jax._text import table

# Counts of calls that differ by less than this factor are equal but for the scatter of the errors.
_NOTICEABLE = 1.02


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
        y_calls: The calls for `ys` to reach the goal, where `calls` are those for `corrected`.
        tolerance: The `LocalTol` at which `corrected` reaches the goal.
    """

    method: Tableau
    score: float
    calls: float | None = None
    sharp: float | None = None
    y_calls: float | None = None
    tolerance: float | None = None


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """The best candidates, best first. `str(result)` is their table.

    Attributes:
        method: The best, or the one that the recipe picks.
        candidates: All that were verified.
        feasible: How many starts ended on the constraints.
        catalogue: If there were problems, the catalogue's method that needed the fewest calls.
        start: If a method was tuned on problems, how it did before.
    """

    method: Tableau
    candidates: tuple[Candidate, ...]
    feasible: int
    catalogue: Candidate | None = None
    start: Candidate | None = None

    def __str__(self) -> str:
        head = ["rank", "score", "evals", "real interval", "error of y", "of y + ε", "residual"]
        rows = [_row(rank, candidate) for rank, candidate in enumerate(self.candidates, 1)]
        if self.candidates[0].calls is None:
            return table(head, rows)
        head += ["calls of f", "for ys", "sharp", "tolerance"]
        if self.catalogue is None:
            return table(head, rows)
        if self.start:
            rows.append(_row("start", self.start))
        rows.append(_row(self.catalogue.method.name, self.catalogue))
        chosen = next(each for each in self.candidates if each.method is self.method)
        lines = [table(head, rows), _comparison(chosen, self.catalogue)]
        if self.start and np.allclose(_entries(chosen.method), _entries(self.start.method)):
            lines.insert(1, "Tuning gained nothing, so the result is the start itself.")
        return "\n".join(lines)


def _entries(method: Tableau) -> np.ndarray:
    """Two sums that tell a method from a tuned one, whatever their numbers of stages."""
    return np.array([abs(method.A).sum(), abs(method.B).sum()])


def _row(label: int | str, candidate: Candidate) -> list[object]:
    report, score = check_method(candidate.method), candidate.score
    errors = (report.error_norm, report.corrected_error_norm, report.residual)
    row = [label, "" if math.isnan(score) else f"{score:.4g}", report.evals]
    row += [f"{report.real_interval:.2f}", *(f"{error:.1e}" for error in errors)]
    if candidate.calls is not None:
        figures = (candidate.calls, candidate.y_calls, candidate.sharp, candidate.tolerance)
        styles = (".0f", ".0f", ".0%", ".0e")
        row += ["" if x is None else format(x, style) for x, style in zip(figures, styles)]
    return row


def _comparison(found: Candidate, rival: Candidate) -> str:
    ours, theirs, name = found.calls or math.inf, rival.calls or math.inf, rival.method.name
    if ours * _NOTICEABLE < theirs:
        return f"The catalogue's best, {name}, needs {theirs / ours:.2f} times the calls of f."
    if theirs * _NOTICEABLE < ours:
        return (
            f"The catalogue's {name} is better: the method found needs {ours / theirs:.2f} times "
            f'its calls of f. Use method="{name}", or tune that method with --start {name}.'
        )
    return f'The catalogue\'s {name} is as good as the method found. Use method="{name}".'
