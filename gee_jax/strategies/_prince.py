"""A triple with an exact principal error equation: Prince and Wright's (3.11)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.options import FixedStep
from gee_jax._api.solution import Solution
from gee_jax._arrays import Array, Arrays
from gee_jax._solver.core.state import Sample
from gee_jax.strategies._grid import Butcher, Course, advanced, preceded, solve_on_grid

_START = Butcher(((), (1 / 2,), (0, 5 / 8)), (-1 / 30, 1 / 2, 8 / 15), 1)
_MAIN = Butcher(((), (1 / 2,), (1 / 2, 1 / 4)), (2 / 3, -1, 4 / 3), 2)
# The paper prints the first weight as −29/42, with which the weights do not sum to 1.
_FINISH = (29 / 42, -31 / 42, 22 / 21)


def prince_triple(
    f: Any,
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    steps: FixedStep,
    save_at: str | None = None,
    throw: bool = True,
) -> Solution:
    """A second-order method whose leading global error is a function of the current state alone.

    It fails on unstable problems: it carries no error from step to step, so it misses errors that
    grow, and `ok` does not tell. It is here for comparison.

    Args:
        f, t_span, y0, args, steps, save_at, throw: As for `error_equation`.
    """
    return solve_on_grid(_integrate, None, (f, t_span, y0, args), steps, save_at, throw)


def _integrate(_: None, course: Course) -> tuple[Sample, int]:
    dt, zero = course.dt, list(map(jnp.zeros_like, course.y0))

    def step(y: Arrays, index: Array) -> Any:
        k = course.slopes(_MAIN, index, y)
        y = advanced(y, dt, _MAIN.b, k)
        return y, Sample(y, advanced(zero, dt, np.subtract(_FINISH, _MAIN.b).tolist(), k))

    y1 = advanced(course.y0, dt, _START.b, course.slopes(_START, 0, course.y0))
    # The start adds the principal error on purpose, and a plain step shows by how much.
    first = Sample(y1, list(map(jnp.subtract, step(course.y0, jnp.int32(0))[0], y1)))
    rest = jax.lax.scan(step, y1, jnp.arange(1, course.n))[1]
    return preceded(first, rest), 3 * (course.n + 1)
