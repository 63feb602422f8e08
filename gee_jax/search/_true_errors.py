"""The true errors of a method on a problem, as a differentiable function of its coefficients.

The solver chooses the steps for each case. Those steps are then taken again by the bare formula, in
which the coefficients are traced values.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._methods.tableau import Tableau
from gee_jax.search._cases import TIGHTEST, Cases
from gee_jax.search._descent import Loss, compiled_loss
from gee_jax.search._residuals import Terms
from gee_jax.search._space import Coefficients, Space
from gee_jax.search._trials import LOOSEST, SHARP, run_method

# The error is measured at this many times of each solve, so that it must be small all along.
_CHECKS = 4
# The tolerances of the cases lie within this factor of the one that reaches the goal.
_TOLERANCE_SPREAD = 4.0
# y's error counts with this weight beside that of `corrected`.
_Y_WEIGHT = 0.5
# The estimate is held to be this many times sharper than is asked, since other cases will scatter.
_SHARP_MARGIN = 2.0
# A blunt estimate counts with this weight.
_BLUNT_WEIGHT = 0.7
# Stages are kept this many roundings of t inside their step, in case f switches at its ends.
_TIME_ROUNDINGS = 16


class _Solves(NamedTuple):
    """The solves to differentiate. Each array has a row for each case.

    Attributes:
        y0, factors: As in `Cases`.
        times: For each check, the ends of the steps up to it, padded with the time of the check.
        exact: The true solution at each check.
        weights: The factors that make the errors of the cases comparable.
    """

    y0: Any
    factors: Any
    times: Any
    exact: Any
    weights: Any


class TrueErrors:
    """The loss on one problem: the errors of `corrected` and of y, and a blunt estimate."""

    def __init__(self, space: Space, gamma: float, cases: Cases, goal: float) -> None:
        self._space, self._gamma, self._cases, self._goal = space, gamma, cases, goal
        self._loss, self._errors = compiled_loss(self._terms), jax.jit(self._all_errors)
        self._padded_length = 0

    def loss(self, method: Tableau, x: np.ndarray) -> Loss:
        """The loss on the steps of a method with the unknowns x. It is about 1 at x."""
        solves, length = self._real_solves(method)
        errors = self._errors(x, solves, length)
        sizes = [np.linalg.norm(each) + np.finfo(float).eps for each in errors]
        return self._loss(solves, length, sizes)

    def _real_solves(self, method: Tableau) -> tuple[_Solves, int]:
        """Solve each case near the goal. Also returns the most steps between two checks."""
        cases = self._cases
        spread = np.geomspace(1 / _TOLERANCE_SPREAD, _TOLERANCE_SPREAD, len(cases.y0))
        central = run_method(method, [cases], self._goal).tolerance
        sols = cases.solve(method, np.clip(central * spread, TIGHTEST, LOOSEST), "steps")
        counts = np.where(sols.ok, sols.stats.steps, 0)
        checks = np.ceil(np.outer(counts, np.linspace(0, 1, _CHECKS + 1))).astype(int)
        length = int(np.diff(checks).max())
        # Longer padding costs nothing, and a new length would have to be compiled.
        self._padded_length = max(self._padded_length, 2 ** length.bit_length())
        steps = np.minimum(
            checks[:, :-1, None] + np.arange(self._padded_length), checks[:, 1:, None]
        )
        times = np.asarray(sols.ts)[np.arange(len(counts))[:, None, None], steps]
        weights = np.where(sols.ok, spread ** -((method.order + 1) / method.order), 0)
        return _Solves(
            cases.y0, cases.factors, times, cases.true_values(times[..., -1]), weights
        ), length

    def _all_errors(self, x: jax.Array, solves: _Solves, length: Any) -> list[jax.Array]:
        """The weighted errors of `corrected` and of y, by case, check and component."""
        solve = partial(_solve_on_grid, self._cases.f, self._space.coefficients(x), length)
        y, companion = jax.vmap(solve, out_axes=1)(solves.y0, solves.factors, solves.times)
        corrected = (companion - self._gamma * y) / (1 - self._gamma)
        scale = solves.weights[:, None, None] / (1 + abs(solves.exact))
        errors = [(solves.exact - each) * scale for each in (corrected, y)]
        return [jnp.concatenate([e.real, e.imag], -1) if jnp.iscomplexobj(e) else e for e in errors]

    def _terms(self, x: jax.Array, solves: _Solves, length: Any, sizes: Any) -> Terms:
        of_corrected, of_y = self._all_errors(x, solves, length)
        # Errors that are lost in rounding, or far below those of the other cases, are not blunt.
        # The floor on `left` keeps its logarithm finite, and is too small to make a case blunt.
        floor = (sizes[1] * SHARP) ** 2 / of_y[..., 0].size + np.finfo(float).eps ** 2
        left = (of_corrected**2).sum(axis=-1) + floor * SHARP**4
        true = (of_y**2).sum(axis=-1) + floor
        blunt = jnp.log(left / true).ravel() / 2 - np.log(SHARP / _SHARP_MARGIN)
        return Terms.joined(
            [
                Terms.plain(of_corrected.ravel() / sizes[0]),
                Terms.plain(_Y_WEIGHT * of_y.ravel() / sizes[1]),
                Terms.bounds(_BLUNT_WEIGHT * blunt / blunt.size**0.5),
            ]
        )


def _solve_on_grid(
    f: Any, method: Coefficients, length: Any, y0: jax.Array, args: Any, times: jax.Array
) -> jax.Array:
    """y and ỹ, flattened, at the end of each row of times. A row has at most `length` steps."""
    A, U, B = method

    def step(values: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
        dt, rounding = end - start, jnp.finfo(start.dtype).eps * jnp.maximum(abs(start), abs(end))
        margin = jnp.minimum(_TIME_ROUNDINGS * rounding / abs(dt), 0.5)
        margin = jnp.where(dt == 0, 0, margin)
        slopes: list[jax.Array] = []
        for row, shares in zip(A, U):
            stage = _combined(shares, values) + dt * _combined(row, slopes)
            t = start + dt * (margin + (1 - 2 * margin) * row.sum())
            slopes.append(lax.optimization_barrier(f(t, stage.reshape(y0.shape), args).ravel()))
        return values + dt * jnp.stack([_combined(row, slopes) for row in B])

    def to_check(values: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = lax.fori_loop(0, length, lambda i, v: step(v, row[i], row[i + 1]), values)
        return values, values

    return lax.scan(to_check, jnp.stack([y0.ravel()] * 2), times)[1].swapaxes(0, 1)


def _combined(weights: jax.Array, vectors: Any) -> Any:
    return sum(weights[i] * vector for i, vector in enumerate(vectors))
