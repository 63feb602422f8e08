"""Ranking methods by running them: their calls of f at equal true error, and their estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gee_jax._methods.catalogue import get_method, list_methods
from gee_jax._methods.tableau import Tableau
from gee_jax.search._cases import TIGHTEST, Cases

# Local tolerances, as multiples of the goal. `corrected` is far more accurate than they are.
_MULTIPLES = np.geomspace(0.1, 1e6, 57)
LOOSEST = 1e-2
# An error scatters about its trend, so the trend is fitted to this many runs nearest the goal.
_NEAREST = 16
# An estimate is sharp within this share of the true error.
SHARP = 0.1
# Once all methods of one order need this many times the fewest calls, lower orders need yet more.
_FAR_BEHIND = 1.3


class Record(NamedTuple):
    """How a method did on the problems. Each figure is a mean over their cases.

    Attributes:
        calls, y_calls: Its calls of f for `corrected` to reach the goal, and for `ys` to.
        sharp: The share of the runs near the goal whose estimate is within 10%.
        tolerance: The local tolerance at which `corrected` reaches the goal.
    """

    calls: float
    y_calls: float
    sharp: float
    tolerance: float

    @property
    def cost(self) -> float:
        """Lower is better. A blunt estimate costs a second solve to check it."""
        return self.calls * (2 - self.sharp)


def calls_at(goal: float, errors: np.ndarray, calls: np.ndarray, order: int) -> float:
    """The calls at which the error's trend meets the goal; infinite if no run came near."""
    distances = np.nan_to_num(np.log(np.maximum(errors, 1e-300) / goal), nan=np.inf, posinf=np.inf)
    nearest = np.argsort(abs(distances))[:_NEAREST]
    nearest = nearest[np.isfinite(distances[nearest])]
    if not len(nearest):
        return np.inf
    # A solve cannot take fewer calls than its loosest, however exact that is.
    return max(
        float(np.exp(np.median(np.log(calls[nearest]) + distances[nearest] / order))), calls.min()
    )


def run_method(method: Tableau, problems: Sequence[Cases], goal: float) -> Record:
    """Solve each case of each problem at many tolerances, and read off the work at the goal."""
    if method.embedded is None:
        return Record(np.inf, np.inf, 0.0, np.nan)
    return _mean([_mean_of_cases(_records(method, cases, goal)) for cases in problems])


def best_of_catalogue(problems: Sequence[Cases], goal: float) -> tuple[Tableau, Record]:
    """The method of the catalogue that needs the fewest calls. High orders are tried first."""
    methods, results = list(map(get_method, list_methods())), []
    for order in sorted({method.order for method in methods}, reverse=True):
        new = [(m, run_method(m, problems, goal)) for m in methods if m.order == order]
        results += new
        best = min(results, key=lambda result: result[1].calls)
        if all(record.calls > _FAR_BEHIND * best[1].calls for _, record in new):
            break
    return best


def geometric_mean(values: np.ndarray) -> float:
    """The mean for figures that are compared by their ratios."""
    return float(np.exp(np.log(values).mean()))


def _records(method: Tableau, cases: Cases, goal: float) -> list[Record]:
    """A record for each case. An error is the largest of |exact − y|/(1 + |exact|) at t1."""
    tolerances, records = np.clip(goal * _MULTIPLES, TIGHTEST, LOOSEST), []
    for exact, ys, errors, calls in zip(cases.ends, *cases.solve_at_each(method, tolerances)):
        of_y, of_corrected = (
            (abs(exact - x) / (1 + abs(exact))).max(axis=1) for x in (ys, ys + errors)
        )
        needed = calls_at(goal, of_corrected, calls, method.order + 1)
        nearest = np.argsort(abs(np.log(calls / needed) if needed < np.inf else calls), stable=True)
        near = nearest[:_NEAREST]
        sharp = np.mean(of_corrected[near] <= SHARP * of_y[near])
        y_calls = calls_at(goal, of_y, calls, method.order)
        records.append(Record(needed, y_calls, float(sharp), tolerances[nearest[0]]))
    return records


def _mean_of_cases(records: Sequence[Record]) -> Record:
    """`_mean`, in which a few cases that fail only raise the calls by their share."""
    solved = [record for record in records if np.isfinite(record.calls + record.y_calls)]
    if (share := len(solved) / len(records)) <= 0.5:
        return _mean(records)
    calls, y_calls, sharp, tolerance = _mean(solved)
    return Record(calls / share, y_calls / share, sharp * share, tolerance)


def _mean(records: Sequence[Record]) -> Record:
    """The plain mean of the shares, and the geometric mean of the other figures."""
    calls, y_calls, sharp, tolerances = np.transpose(records)
    means = map(geometric_mean, (calls, y_calls, tolerances))
    return Record(next(means), next(means), float(sharp.mean()), next(means))
