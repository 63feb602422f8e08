"""Zadunaisky's procedure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from gee_jax._api.options import FixedStep
from gee_jax._api.solution import Solution
from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.state import Sample
from gee_jax.strategies._grid import (
    KUTTA,
    Butcher,
    Course,
    advanced,
    combined,
    preceded,
    solve_on_grid,
)


def zadunaisky(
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
    """Solve again a neighbouring problem whose solution is known, and take its error for y's.

    P interpolates the computed y at p + 3 points around each step, and solves
    z' = f(t, z) + P' − f(t, P) exactly. The estimate is y − z.

    Args:
        f, t_span, y0, args, steps, save_at, throw: As for `error_equation`.
        method: (A, b) of a Runge-Kutta method of any order p.
    """
    return solve_on_grid(
        _integrate, Butcher.of(method), (f, t_span, y0, args), steps, save_at, throw
    )


def _lagrange_weights(method: Butcher, degree: int) -> np.ndarray:
    """Weights for P and Δt·P', by the step's place among the nodes, by stage, and by node."""
    nodes = np.arange(degree + 1) - degree / 2
    places = nodes[:-1, None] + np.sum(method.A, axis=1)
    bases = [Polynomial.fromroots(np.delete(nodes, i)) for i in range(degree + 1)]
    bases = [basis / basis(node) for basis, node in zip(bases, nodes)]
    return np.stack([[basis(places), basis.deriv()(places)] for basis in bases], axis=-1)


def _integrate(method: Butcher, course: Course) -> tuple[Sample, int]:
    degree, dt, indices = method.order + 2, course.dt, jnp.arange(course.n)
    if course.n < degree:
        raise ValueError(f"steps gives {course.n} steps. This method needs {degree} or more.")

    def base_step(y: Arrays, index: Array) -> Any:
        y = advanced(y, dt, method.b, course.slopes(method, index, y))
        return y, y

    ys = jax.lax.scan(base_step, course.y0, indices)[1]
    nodes, weights = preceded(course.y0, ys), jnp.asarray(_lagrange_weights(method, degree))
    inverse_dt = jnp.where(dt == 0, 0, 1 / jnp.where(dt == 0, 1, dt))

    def neighbour_step(z: Arrays, index: Array) -> Any:
        first = jnp.clip(index - (degree - 1) // 2, 0, course.n - degree)
        y = [a[index] for a in nodes]
        # Differences from y keep the rounding of P' small.
        window = [[a[first + j] - a[index] for a in nodes] for j in range(degree + 1)]

        def slope(i: int, value: Arrays) -> Arrays:
            t = course.time(index, sum(method.A[i]))
            offset, rate = (combined(list(w[index - first, i]), window) for w in weights)
            on_curve = course.f(t, combined([1, 1], [y, offset]))
            return combined([1, -1, inverse_dt], [course.f(t, value), on_curve, rate])

        z = advanced(z, dt, method.b, method.slopes(slope, z, dt))
        return z, z

    zs = jax.lax.scan(neighbour_step, course.y0, indices)[1]
    return Sample(ys, combined([1, -1], [ys, zs])), 3 * len(method.b) * course.n
