"""Which stages a step must evaluate, and which it can take over from the step before."""

from typing import NamedTuple

import numpy as np

from gee_jax._methods.exact import Exact, largest

# Below float64's resolution: stages this close are the same stage.
_SAME = 1e-15


class Schedule(NamedTuple):
    """`reused` pairs each stage at the step's start with its twin at the end of the last step."""

    stages: tuple[int, ...]
    reused: tuple[tuple[int, int], ...]

    @property
    def evals(self) -> int:
        """Calls of f in a step."""
        return len(self.stages) - len(self.reused)


def schedule(method: Exact, *extra_rows: np.ndarray, reuse: bool = True) -> Schedule:
    """The stages that B and any further rows of weights need."""
    A, U, B, _ = method
    wanted = np.any(np.vstack([B, *(rows[..., : len(A)] for rows in extra_rows)]) != 0, axis=0)
    for i in reversed(range(len(A))):
        if wanted[i]:
            wanted |= A[i] != 0
    starts = [i for i in range(len(A)) if reuse and wanted[i] and not A[i].any()]
    twins = {
        i: j
        for i in starts
        for j in range(len(A))
        if abs(U[i, 1] - U[j, 1]) < _SAME and largest(A[j] - B[0] - U[i, 1] * B[1]) < _SAME
    }
    wanted[list(twins.values())] = True
    return Schedule(tuple(np.flatnonzero(wanted).tolist()), tuple(twins.items()))
