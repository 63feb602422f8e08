"""Ranking methods by running them: their calls of f at equal true error, and their estimate."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gee_jax._api.options import LocalTol
from gee_jax._batch.solve_batch import solve_batch
from gee_jax._methods.catalogue import DEFAULT_METHOD
from gee_jax._methods.tableau import Tableau
from gee_jax._status import SolveWarning
from gee_jax.problems import DETEST, Problem
from gee_jax.problems._model_file import blaming, load_model

# Local tolerances, as multiples of the goal. `corrected` is far more accurate than they are.
_MULTIPLES = np.geomspace(0.1, 1e6, 57)
_LOOSEST, _TIGHTEST = 1e-2, 1e-14
# An error scatters about its trend, so the trend is fitted to this many runs nearest the goal.
_NEAREST = 16
# An estimate is sharp within this share of the true error.
_SHARP = 0.1
# The reference must be this much more accurate than the goal.
_REFERENCE_MARGIN = 10


class Record(NamedTuple):
    """How a method did on the problems.

    Attributes:
        calls: The geometric mean of its calls of f for `corrected` to reach the goal.
        sharp: The share of the runs near the goal whose estimate is within 10%.
    """

    calls: float
    sharp: float

    @property
    def cost(self) -> float:
        """Lower is better. A blunt estimate costs a second solve to check it."""
        return self.calls * (2 - self.sharp)


def problems_named(name: str) -> Sequence[Problem]:
    """Those that an entry of a recipe's `problems` stands for."""
    if name == "detest":
        return DETEST
    model = load_model(name)
    if model.y0 is None or model.t_span is None:
        raise ValueError(
            f"{name} lacks y0 or t_span. Define both in the file, to rank methods on it."
        )

    def f(t: Any, y: Any, args: Any) -> Any:
        with blaming(model.path):
            return model.f(t, y, args)

    return [Problem(name, f, tuple(model.t_span), np.asarray(model.y0) + 0.0, model.args)]


def calls_at(goal: float, errors: np.ndarray, calls: np.ndarray, order: int) -> float:
    """The calls at which the error's trend meets the goal; infinite if no run came near."""
    distances = np.nan_to_num(np.log(np.maximum(errors, 1e-300) / goal), nan=np.inf)
    nearest = np.argsort(abs(distances))[:_NEAREST]
    nearest = nearest[np.isfinite(distances[nearest])]
    if not len(nearest):
        return np.inf
    # A solve cannot take fewer calls than its loosest, however exact that is.
    return max(
        float(np.exp(np.median(np.log(calls[nearest]) + distances[nearest] / order))), calls.min()
    )


class Trials:
    """Problems with their true ends. An error is the largest of |exact − y|/(1 + |exact|)."""

    def __init__(self, problems: Sequence[Problem], goal: float) -> None:
        for problem in problems:
            if not isinstance(problem, Problem):
                raise TypeError(f"problems holds {problem!r:.60}. Give gee_jax.problems.Problem.")
        self._goal, self._problems = goal, problems
        self._tolerances = np.clip(goal * _MULTIPLES, _TIGHTEST, _LOOSEST)
        self._ends = list(map(self._true_end, problems))

    def _run(
        self, problem: Problem, method: Tableau | str, tolerances: np.ndarray
    ) -> list[np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)
            sols = solve_batch(
                *(problem.f, problem.t_span, np.asarray(problem.y0), problem.args),
                in_axes={"steps": 0},
                method=method,
                steps=LocalTol(tolerances, tolerances),
            )
        found = (np.asarray(x).reshape(len(tolerances), -1) for x in (sols.ys, sols.errors))
        return [
            *(np.where(np.asarray(sols.ok)[:, None], x, np.nan) for x in found),
            np.asarray(sols.stats.evals),
        ]

    def _true_end(self, problem: Problem) -> np.ndarray:
        if problem.exact:
            return problem.exact(problem.t_span[1]).ravel()
        ys, errors, _ = self._run(problem, DEFAULT_METHOD, np.array([_TIGHTEST, 10 * _TIGHTEST]))
        best, other = ys + errors
        if not (abs(best - other) * _REFERENCE_MARGIN <= self._goal * (1 + abs(best))).all():
            raise ValueError(
                f"the problem {problem.name!r} cannot be solved accurately enough to rank methods "
                f"at a goal of {self._goal:g}. Raise goal, shorten its span, or if it is stiff, "
                "leave it out."
            )
        return best

    def record(self, method: Tableau) -> Record:
        """Run the method on each problem."""
        if method.embedded is None:
            return Record(np.inf, 0.0)
        logs, sharp = [], []
        for problem, exact in zip(self._problems, self._ends):
            ys, errors, calls = self._run(problem, method, self._tolerances)
            true, left = (
                (abs(exact - x) / (1 + abs(exact))).max(axis=1) for x in (ys, ys + errors)
            )
            logs.append(np.log(calls_at(self._goal, left, calls, method.order + 1)))
            near = np.argsort(abs(np.log(calls) - logs[-1]))[:_NEAREST]
            sharp.append(np.mean(left[near] <= _SHARP * true[near]))
        return Record(float(np.exp(np.mean(logs))), float(np.mean(sharp)))
