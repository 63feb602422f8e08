"""The true errors of a method on a problem, and their derivatives by its coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._methods.embedded import derive_embedded
from gee_jax._methods.schedule import schedule
from gee_jax.search._cases import TIGHTEST, Cases
from gee_jax.search._descent import Loss, linear_loss
from gee_jax.search._space import Space
from gee_jax.search._start import Start
from gee_jax.search._traced_solve import CHECKS, Checks, TracedMethod, TracedSolve
from gee_jax.search._trials import LOOSEST, SHARP, geometric_mean, run_method

# The tolerances are drawn from within this factor of the one that reaches the goal.
_TOLERANCE_SPREAD = 6.0
# Methods are compared at t1, so the earlier checks have only this weight.
_EARLY_WEIGHT = 0.4
# The estimate is held to be this many times sharper than is asked, since other cases will scatter.
_SHARP_MARGIN = 2.0
# A blunt estimate counts with this weight.
_BLUNT_WEIGHT = 0.2
# An error below this is rounding.
_ROUNDING = 1e-15


class Measurement(NamedTuple):
    """What one solve of each case says about a method.

    Attributes:
        loss: Gives the linearised loss that removes a share of the errors of `corrected` and of y,
            and of a blunt estimate. At a share of 1 it is about 1.
        cost: The attempts at which the goal is reached, raised for blunt estimates and failures.
        tolerance: About the local tolerance at which `corrected` reaches it.
    """

    loss: Callable[[float], Loss]
    cost: float
    tolerance: float


class _Errors(NamedTuple):
    """True errors by case, check and component, and their derivatives on one more axis."""

    values: np.ndarray
    slopes: np.ndarray


class TrueErrors:
    """Measures the methods near a start on the cases of one problem."""

    def __init__(self, start: Start, space: Space, cases: Cases) -> None:
        self._space, self._cases, self._recipe = space, cases, start.recipe
        record = run_method(start.method, [cases], start.recipe.goal)
        if not np.isfinite(record.calls):
            raise ValueError(
                f"the start {start.method.name} cannot solve {cases.problem.name!r} with adaptive "
                "steps. Give another start."
            )
        self.start_tolerance, stages = record.tolerance, start.recipe.stages
        self._stages = [*schedule(start.method.exact).stages, *range(start.method.stages, stages)]
        is_nonzero = space.coefficients(np.ones(space.size)).A != 0
        attempts = record.calls / start.method.evals
        self._solve = TracedSolve(cases, start.recipe.order, is_nonzero, attempts)
        self._solve_with_slopes = jax.jit(self._linearised)

    def sample(
        self,
        x: np.ndarray,
        basis: np.ndarray,
        tolerance: float,
        y_share: float,
        random: np.random.Generator,
    ) -> Measurement | None:
        """Solve each case near a tolerance, and differentiate along the columns of a basis.

        `y_share` is how much y counts, from 0 to 1; the rest of the cost is that of `corrected`.
        The result is None if the method with the unknowns x fails on most cases.
        """
        method, order = self._space.coefficients(x), self._recipe.order
        embedded = derive_embedded(method.A, method.U[:, 1], method.B, order, self._stages)
        if embedded is None:
            return None
        spread = _TOLERANCE_SPREAD ** random.uniform(-1, 1, len(self._cases.y0))
        tolerances = np.clip(tolerance * spread, TIGHTEST, LOOSEST)
        checks, slopes = jax.device_get(self._solve_with_slopes(x, basis, embedded, tolerances))
        of_y, of_corrected = self._errors(checks, slopes)
        ok = (checks.shares[:, -1] >= 1) & _is_finite(of_y) & _is_finite(of_corrected)
        if ok.mean() <= 0.5:
            return None
        of_y, of_corrected = (_Errors(e.values[ok], e.slopes[ok]) for e in (of_y, of_corrected))
        y_end, end = (abs(e.values[:, -1]).max(axis=1) + _ROUNDING for e in (of_y, of_corrected))
        excess = geometric_mean(end / self._recipe.goal) ** (1 / (order + 1))
        y_excess = geometric_mean(y_end / self._recipe.goal) ** (1 / order)
        cost = geometric_mean(checks.attempts[ok, -1]) * excess * (y_excess / excess) ** y_share
        cost *= 2 - float(np.mean(end <= SHARP * y_end))
        rows = [
            _relative(of_corrected),
            y_share / 2 * _relative(of_y),
            _bluntness(of_y, of_corrected),
        ]
        # The triangular factor has the same sum of squares in far fewer rows.
        short = np.asarray(np.linalg.qr(np.concatenate(rows), mode="r"))

        def loss(share: float) -> Loss:
            return linear_loss(x, share * short[:, 0], short[:, 1:] @ basis.T)

        # The tolerance moves only a quarter of the way, since one sample of the error scatters.
        nearer = np.clip(tolerance * excess ** (-order / 4), TIGHTEST, LOOSEST)
        return Measurement(loss, cost / ok.mean(), nearer)

    def _linearised(self, x: Any, basis: Any, embedded: Any, tolerances: Any) -> tuple[Checks, Any]:
        def solve(x: jax.Array) -> tuple[jax.Array, Checks]:
            method, cases = TracedMethod(self._space.coefficients(x), embedded), self._cases
            checks = jax.vmap(partial(self._solve, method))(cases.y0, cases.factors, tolerances)
            return checks.values, checks

        def along(direction: jax.Array) -> tuple[Checks, Any]:
            _, slopes, checks = jax.jvp(solve, (x,), (direction,), has_aux=True)
            return checks, slopes

        return jax.vmap(along, 1, (None, -1))(basis)

    def _errors(self, checks: Checks, slopes: np.ndarray) -> list[_Errors]:
        """(numerical − exact)/(1 + |exact|) of y and of `corrected`, in real numbers."""
        (t0, t1), gamma = self._cases.problem.t_span, float(self._recipe.gamma)
        times = np.clip(t0 + checks.shares * (t1 - t0), min(t0, t1), max(t0, t1))
        exact = self._cases.true_values(times)
        errors = checks.values - exact[:, :, None]
        both = np.concatenate([errors[..., None], slopes], axis=-1)
        both = both / (1 + abs(exact))[:, :, None, :, None]
        if np.iscomplexobj(both):
            both = np.concatenate([both.real, both.imag], axis=-2)
        y, companion = both[:, :, 0], both[:, :, 1]
        return [_Errors(e[..., 0], e[..., 1:]) for e in (y, (companion - gamma * y) / (1 - gamma))]


def _is_finite(errors: _Errors) -> np.ndarray:
    return np.isfinite(errors.values.sum(axis=(1, 2)) + errors.slopes.sum(axis=(1, 2, 3)))


def _relative(errors: _Errors) -> np.ndarray:
    """Rows of a value and its slopes, weighted so that their squares act as the mean log error.

    A case counts relative to its own error, or the few with the largest would decide everything.
    """
    by_check = np.append(np.full(CHECKS - 1, _EARLY_WEIGHT), 1)[:, None]
    sizes = np.linalg.norm(errors.values * by_check, axis=(1, 2)) + _ROUNDING
    # An error that happens to be far below the usual one would get far too much weight.
    by_case = 1 / np.hypot(sizes, np.median(sizes))
    weights = by_check * (by_case / np.linalg.norm(by_case * sizes))[:, None, None]
    rows = np.concatenate([errors.values[..., None], errors.slopes], axis=-1) * weights[..., None]
    return rows.reshape(-1, rows.shape[-1])


def _bluntness(of_y: _Errors, of_corrected: _Errors) -> np.ndarray:
    """Rows for the checks at which ε misses too much of y's error: the logarithm of that share."""
    # A check at which y's error is far below the usual one is not blunt.
    floor = (SHARP * np.median(np.linalg.norm(of_y.values, axis=-1)) + _ROUNDING) ** 2

    def log_norm(errors: _Errors, floor: float) -> np.ndarray:
        squares = (errors.values**2).sum(axis=-1, keepdims=True) + floor
        slopes = (errors.values[..., None] * errors.slopes).sum(axis=-2) / squares
        return np.concatenate([np.log(squares) / 2, slopes], axis=-1)

    rows = np.concatenate(log_norm(of_corrected, floor * SHARP**4) - log_norm(of_y, floor))
    rows[:, 0] -= np.log(SHARP / _SHARP_MARGIN)
    return _BLUNT_WEIGHT / len(rows) ** 0.5 * rows[rows[:, 0] > 0]
