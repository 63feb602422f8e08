"""The problems that a search runs methods on, their variations, and their true solutions."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from gee_jax._api.options import LocalTol
from gee_jax._api.solution import Solution
from gee_jax._api.state import conform_slope
from gee_jax._batch.solve_batch import solve_batch
from gee_jax._methods.catalogue import DEFAULT_METHOD
from gee_jax._methods.tableau import Tableau
from gee_jax._pytrees import structure_of
from gee_jax._status import SolveWarning
from gee_jax.problems import DETEST, Problem
from gee_jax.problems._model_file import blaming, load_model

# A true solution is `corrected` at the first of these local tolerances that the problem allows. Far
# from t = 0, for example, the rounding of t forbids the tightest.
TIGHTEST = 1e-14
_REFERENCE_TOLERANCES = TIGHTEST * 10.0 ** np.arange(7)
# It must agree with a looser one to within this share of the goal.
_REFERENCE_SHARE = 0.1


def problems_named(name: str) -> Sequence[Problem]:
    """The problems that an entry of a recipe's `problems` stands for."""
    if name == "detest":
        return DETEST
    model = load_model(name)
    if model.y0 is None or model.t_span is None:
        raise ValueError(
            f"{name} lacks y0 or t_span. Define both in the file, to rank methods on it."
        )
    if model.events or model.impulses:
        message = f"{name} has events or impulses. A search leaves them out, and runs f alone."
        warnings.warn(message, SolveWarning, stacklevel=2)

    def f(t: Any, y: Any, args: Any) -> Any:
        with blaming(model.path):
            return model.f(t, y, args)

    return [Problem(name, f, tuple(model.t_span), np.asarray(model.y0) + 0.0, model.args)]


@dataclasses.dataclass(frozen=True, eq=False)
class Cases:
    """Variations of one problem. Each array has a row for each case.

    Attributes:
        problem: The problem as it was given.
        y0: The initial states.
        factors: The factor on each leaf of the problem's `args`. Only floats are multiplied by it.
    """

    problem: Problem
    y0: np.ndarray
    factors: np.ndarray

    def f(self, t: Any, y: Any, factors: Any) -> Any:
        """The problem's f, for one case's row of `factors`."""
        leaves, structure = jax.tree.leaves(self.problem.args), structure_of(self.problem.args)
        varied = [x * factors[i] if _is_float(x) else x for i, x in enumerate(leaves)]
        return conform_slope(self.problem.f(t, y, structure.unflatten(varied)), y)

    def rows(self, index: Any) -> "Cases":
        """Some of the cases."""
        return Cases(self.problem, self.y0[index], self.factors[index])

    def solve(self, method: Tableau | str, tolerances: np.ndarray, save_at: Any = None) -> Solution:
        """Solve each case at its own tolerance. An array `save_at` has a row for each case."""
        axes = {"y0": 0, "args": 0, "steps": 0, "save_at": 0 if np.ndim(save_at) else None}
        options = {"method": method, "steps": LocalTol(tolerances, tolerances), "save_at": save_at}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)
            span = self.problem.t_span
            solution = solve_batch(self.f, span, self.y0, self.factors, in_axes=axes, **options)
        return jax.device_get(solution)

    def solve_at_each(self, method: Tableau | str, tolerances: np.ndarray) -> list[np.ndarray]:
        """y and ε at t1, and the calls of f, by case and by tolerance. A failure gives NaN."""
        shape = len(self.y0), len(tolerances)
        rows, columns = np.indices(shape).reshape(2, -1)
        sols = self.rows(rows).solve(method, tolerances[columns])
        ok, calls = sols.ok.reshape(*shape, 1), np.maximum(sols.stats.evals.reshape(shape), 1)
        ends = (np.where(ok, x.reshape(*shape, -1), np.nan) for x in (sols.ys, sols.errors))
        return [*ends, calls]

    def true_values(self, times: np.ndarray) -> np.ndarray:
        """The flattened solution of each case at its own row of times."""
        sols = self.solve(DEFAULT_METHOD, self._tightest[0], times)
        return sols.corrected.reshape(*times.shape, -1)

    @cached_property
    def _tightest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each case, the tolerance of its true solution, its end, and a looser solve's end."""
        ys, errors, _ = self.solve_at_each(DEFAULT_METHOD, _REFERENCE_TOLERANCES)
        ends, cases = ys + errors, np.arange(len(ys))
        first = np.argmax(np.isfinite(ends[:, 1:] - ends[:, :-1]).all(axis=2), axis=1)
        return _REFERENCE_TOLERANCES[first], ends[cases, first], ends[cases, first + 1]

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The true ends, and a bound on the error of each."""
        problem = self.problem
        if problem.exact and (self.y0 == problem.y0[None]).all() and (self.factors == 1).all():
            exact = problem.exact(problem.t_span[1]).ravel()
            return np.tile(exact, (len(self.y0), 1)), np.zeros(len(self.y0))
        _, best, other = self._tightest
        return best, (abs(best - other) / (1 + abs(best))).max(axis=1)

    @property
    def ends(self) -> np.ndarray:
        """The true state at t1, flattened."""
        return self._reference[0]

    def are_solvable(self, goal: float) -> np.ndarray:
        """Whether the true end of each case is known well enough to measure an error of `goal`."""
        return self._reference[1] <= _REFERENCE_SHARE * goal


def as_given(problem: Problem, goal: float) -> Cases:
    """The problem itself as the only case."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problems holds {problem!r:.60}. Give gee_jax.problems.Problem.")
    y0, leaves = np.asarray(problem.y0) + 0.0, jax.tree.leaves(problem.args)
    cases = Cases(
        problem, y0.astype(np.result_type(y0, float))[None], np.ones((1, len(leaves) + 1))
    )
    if not cases.are_solvable(goal).all():
        raise ValueError(
            f"the problem {problem.name!r} cannot be solved accurately enough to rank methods "
            f"at a goal of {goal:g}. Raise goal, shorten its span, or if it is stiff, "
            "leave it out."
        )
    return cases


def varied(
    given: Cases, count: int, variation: float, goal: float, random: np.random.Generator
) -> Cases:
    """Cases in which each entry of y0 and each parameter differs by up to a share `variation`.

    Cases that cannot be solved are left out. If most cannot, as when a parameter must be a whole
    number, only y0 is varied.
    """
    y0, factors = (
        x * random.uniform(1 - variation, 1 + variation, (count, *x.shape[1:]))
        for x in (given.y0, given.factors)
    )
    for cases in (Cases(given.problem, y0, x) for x in (factors, np.ones_like(factors))):
        if (solvable := cases.are_solvable(goal)).mean() > 0.5:
            return cases if solvable.all() else cases.rows(solvable)
    raise ValueError(
        f"variation is {variation:g}, and the problem {given.problem.name!r} cannot be solved "
        f"accurately from most starts that differ by that much. Lower variation."
    )


def _is_float(value: Any) -> bool:
    return isinstance(value, float | complex) or getattr(value, "dtype", np.dtype(int)).kind in "fc"
