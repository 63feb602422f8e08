"""Solving the error equation, after Lang and Verwer."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._api.options import FixedStep
from gee_jax._api.solution import Solution
from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.state import Sample
from gee_jax.strategies._grid import KUTTA, Butcher, Course, advanced, combined, solve_on_grid

# The defect of a cubic shows the local error of no higher order.
_HIGHEST_ORDER = 3


def error_equation(
    f: Any,
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    steps: FixedStep,
    method: Any = KUTTA,
    save_at: str | None = None,
    throw: bool = True,
) -> Solution:
    """Integrate e' = J·e + (2/3)·D beside y, with Jacobian-vector products.

    D = f(t, P) − P' is the defect of the step's Hermite cubic P at its midpoint, and J = ∂f/∂y
    there. Each product counts as one call of f.

    Args:
        f, t_span, y0, args, throw: As for `solve`.
        steps: `FixedStep(n=...)`. A `dt` is shortened until it divides the span.
        method: (A, b) of a Runge-Kutta method of order 3 or less. By default Kutta's third order.
        save_at: None or "steps".
    """
    butcher = Butcher.of(method)
    if butcher.order > _HIGHEST_ORDER:
        raise ValueError(
            f"method has order {butcher.order}, and the error equation holds up to order "
            f"{_HIGHEST_ORDER}. Give a method of lower order, or use zadunaisky."
        )
    return solve_on_grid(_integrate, butcher, (f, t_span, y0, args), steps, save_at, throw)


def _integrate(method: Butcher, course: Course) -> tuple[Sample, int]:
    dt = course.dt

    def step(carry: Any, index: Array) -> Any:
        (y, error), first = carry

        def slope(i: int, value: Arrays) -> Arrays:
            return course.f(course.time(index, sum(method.A[i])), value) if i else first

        change = combined(method.b, method.slopes(slope, y, dt))
        y1 = advanced(y, dt, [1], [change])
        last = course.f(course.time(index, 1), y1)
        middle = advanced(y, dt, [1 / 2, 1 / 8, -1 / 8], [change, first, last])
        value, times_jacobian = jax.linearize(partial(course.f, course.time(index, 0.5)), middle)
        source = combined([2 / 3, -1, 1 / 6, 1 / 6], [value, change, first, last])
        halfway = advanced(error, dt, [1 / 2, 1 / 2], [times_jacobian(error), source])
        after = Sample(y1, advanced(error, dt, [1, 1], [times_jacobian(halfway), source]))
        return (after, last), after

    start = Sample(course.y0, list(map(jnp.zeros_like, course.y0))), course.f(course.t0, course.y0)
    _, sample = jax.lax.scan(step, start, jnp.arange(course.n))
    return sample, 1 + course.n * (len(method.b) + 3)
