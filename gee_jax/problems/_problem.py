"""The description of a test problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem: `gee.solve(p.f, p.t_span, p.y0, p.args)`.

    Attributes:
        name: What `get_problem` calls it.
        f, t_span, y0: As for `solve`.
        args: Named parameters, or None.
        exact: The solution for this y0 and these args, at a NumPy array of times, with the
            components last. None where there is no closed form.
        source: Where it was published, for the stiff ones.
    """

    name: str
    f: Callable[[Any, Any, Any], Any]
    t_span: tuple[float, float]
    y0: np.ndarray
    args: dict[str, float] | None = None
    exact: Callable[[Any], np.ndarray] | None = None
    source: str = ""


def problem(
    name: str, f: Any, t1: float, y0: Any, args: Any = None, exact: Any = None, source: str = ""
) -> Problem:
    """A problem that starts at t = 0, where `exact` returns a list of components."""

    def stacked(t: Any) -> np.ndarray:
        return np.stack(exact(np.asarray(t, float)), axis=-1)

    start = np.array(y0, float)
    start.flags.writeable = False
    return Problem(name, f, (0.0, float(t1)), start, args, stacked if exact else None, source)
