"""An adaptive solve in which the method's coefficients are traced values.

The solver compiles a method's coefficients into its program, so it would have to be compiled again
after each move of a search. This loop takes its steps by the same controller and the same two
limits that matter on a smooth problem. As in the solver, the steps have no derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.controllers.adaptive import step_factor
from gee_jax._solver.monitors.protocol import BAD_MISS
from gee_jax._solver.monitors.roughness import STRICTNESS
from gee_jax._solver.monitors.stability import STABLE_CHANGE
from gee_jax.search._cases import Cases
from gee_jax.search._space import Coefficients

# The error is measured at this many times of each solve, so that it must be small all along.
CHECKS = 4
# A solve is given up after this many times the attempts that are expected of it.
_MOST_ATTEMPTS = 10
# The first step is this share of an average one.
_FIRST_STEP = 0.25


class TracedMethod(NamedTuple):
    """The coefficients in y-ỹ form, and the embedded weights."""

    coefficients: Coefficients
    embedded: Any


class Checks(NamedTuple):
    """A solve at the end of the first step in which it reached each check.

    Attributes:
        shares: The shares of the span that had been covered.
        values: y and ỹ, flattened.
        attempts: The attempts that had been made.
    """

    shares: Any
    values: Any
    attempts: Any


class _Run(NamedTuple):
    """The state of the loop. Times and the next step are shares of the span."""

    reached: Checks
    step: jax.Array
    excess: jax.Array
    rough_until: jax.Array


class TracedSolve:
    """Solves a problem by methods that have one order, and zeros in the same places of A."""

    def __init__(self, cases: Cases, order: int, is_nonzero: np.ndarray, attempts: float) -> None:
        self._cases, self._order, self._is_nonzero = cases, order, is_nonzero
        self._expected_attempts = attempts

    def __call__(self, method: TracedMethod, y0: Any, factors: Any, tolerance: Any) -> Checks:
        """Solve one case, with `tolerance` as both rtol and atol. It may fall short of the end."""

        def to_check(run: _Run, check: Any) -> tuple[_Run, Checks]:
            most = _MOST_ATTEMPTS * self._expected_attempts
            run = lax.while_loop(
                lambda run: (run.reached.shares < check) & (run.reached.attempts < most),
                lambda run: self._attempt(method, factors, tolerance, run),
                run,
            )
            return run, run.reached

        zero = jnp.zeros(())
        start = Checks(zero, jnp.stack([y0.ravel()] * 2), zero)
        run = _Run(start, zero + _FIRST_STEP / self._expected_attempts, zero, zero)
        return lax.scan(to_check, run, np.arange(1, CHECKS + 1) / CHECKS)[1]

    def _attempt(self, method: TracedMethod, factors: Any, tolerance: Any, run: _Run) -> _Run:
        start, before, attempts = run.reached
        end = jnp.where(start + run.step >= 1, 1, jnp.minimum(start + run.step, (start + 1) / 2))
        after, signal = self._step(method, factors, before, start, end)
        error = self._error(before, after, signal, tolerance, start < run.rough_until)
        error, guessed = lax.stop_gradient(jnp.where(error >= 0, error, jnp.inf)), start <= 0
        factor, excess = step_factor(self._order, error, run.excess, guessed)
        accept, is_bad_miss = error <= 1, (error > BAD_MISS) & ~guessed
        return _Run(
            Checks(jnp.where(accept, end, start), jnp.where(accept, after, before), attempts + 1),
            (end - start) * factor,
            excess,
            jnp.where(is_bad_miss, end, run.rough_until),
        )

    def _step(
        self, method: TracedMethod, factors: Any, values: jax.Array, start: Any, end: Any
    ) -> tuple[jax.Array, jax.Array]:
        """y and ỹ after one step, and the embedded estimate of its local error."""
        (A, U, B), (t0, t1) = method.coefficients, self._cases.problem.t_span
        t, dt, slopes = t0 + start * (t1 - t0), (end - start) * (t1 - t0), []  # type: ignore[var-annotated]
        for row, shares, is_nonzero in zip(A, U, self._is_nonzero):
            change = sum(row[j] * slope for j, slope in enumerate(slopes) if is_nonzero[j])
            stage = (_combined(shares, values) + dt * change).reshape(self._cases.y0.shape[1:])
            slope = self._cases.f(t + dt * row.sum(), stage, factors)
            slopes.append(lax.optimization_barrier(slope.ravel()))
        after = values + dt * jnp.stack([_combined(row, slopes) for row in B])
        return after, dt * _combined(method.embedded, slopes)

    def _error(self, before: Any, after: Any, signal: Any, tolerance: Any, is_rough: Any) -> Any:
        """A step's error in tolerances, under the monitors `Roughness` and `Stability`."""
        allowed = tolerance * (1 + jnp.maximum(abs(before[0]), abs(after[0])))
        old, new = before[1] - before[0], after[1] - after[0]
        local, size, change = (abs(x / allowed).max() for x in (signal, old, new - old))
        instability = (change / (1 + STABLE_CHANGE * size)) ** self._order
        strict = jnp.where(is_rough, STRICTNESS * local, local)
        return jnp.maximum(strict, jnp.minimum(instability, BAD_MISS))


def _combined(weights: jax.Array, vectors: Any) -> Any:
    return sum(weights[i] * vector for i, vector in enumerate(vectors))
