"""Stochastic descent on the true errors of a method.

Those errors jump whenever a step's acceptance changes, so a line search on them would stall. Each
move is instead made on their linearisation at new random tolerances, and is always taken.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gee_jax.search._descent import Loss, Manifold, descend, distance_from, summed
from gee_jax.search._true_errors import Measurement, TrueErrors

# From the first move to the last, the weight on the length of a move rises between these. Long
# moves find a good region, but outrun the linearised errors, so short ones must settle in it.
_MOVE_WEIGHTS = (0.015, 0.5)
# Likewise, a move removes a falling share of the errors, so that their scatter averages out.
_MOVE_SHARES = (1.0, 0.4)
# A move follows the curved conditions and bounds in this many Gauss-Newton steps.
_STEPS_IN_MOVE = 8
# The loss on true errors is near 1 and scatters, so a gain below this is not pursued.
_LEAST_GAIN = 1e-3
# The tolerance that reaches the goal is found in this many samples, before the first move.
_CALIBRATIONS = 10


def moves(
    manifold: Manifold,
    general: Loss,
    errors: Sequence[TrueErrors],
    x: np.ndarray,
    count: int,
    y_share: float,
    random: np.random.Generator,
) -> Iterator[tuple[float, np.ndarray]]:
    """The logarithm of the cost, and the unknowns, of x and of each method that a move reaches.

    A move is dropped if its method fails on a problem. There are none if x itself does.
    """

    def sampled(x: np.ndarray, tolerances: list[float]) -> list[Measurement]:
        basis = manifold.tangents(x)
        each = [
            problem.sample(x, basis, t, y_share, random) for problem, t in zip(errors, tolerances)
        ]
        return [sample for sample in each if sample] if all(each) else []

    samples = sampled(x, [problem.start_tolerance for problem in errors])
    if not samples:
        return
    for _ in range(_CALIBRATIONS):
        samples = sampled(x, [sample.tolerance for sample in samples]) or samples
    yield _log_cost(samples), x
    for weight, share in zip(
        np.geomspace(*_MOVE_WEIGHTS, count), np.geomspace(*_MOVE_SHARES, count)
    ):
        losses = [sample.loss(share).scaled(len(samples) ** -0.5) for sample in samples]
        loss = summed([general, *losses, distance_from(x).scaled(weight)])
        moved = descend(manifold, loss, x, _STEPS_IN_MOVE, _LEAST_GAIN)
        if new := sampled(moved, [sample.tolerance for sample in samples]):
            x, samples = moved, new
            yield _log_cost(samples), x


def _log_cost(samples: Sequence[Measurement]) -> float:
    return float(np.mean([np.log(sample.cost) for sample in samples]))
