"""A published Runge-Kutta pair as the companion, and starts near a method that it makes."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gee_jax._files import suggestion

_FOLDER = Path(__file__).with_name("companions")
# y's local error starts at between these multiples of the embedded solution's.
_LEAST_ERROR, _MOST_ERROR = 1.0, 16.0
# Abscissae closer than this are of no use to each other in a rule of quadrature.
_APART = 0.05
_SCATTER = 0.3


class Companion(NamedTuple):
    """The solution has the weights `b`, and the embedded one b − e. `used` stages lead to b."""

    source: str
    order: int
    A: np.ndarray
    b: np.ndarray
    e: np.ndarray
    used: int

    @property
    def spare(self) -> list[int]:
        """The stages that only the embedded solution needs, but for one at the step's end."""
        return [i for i in range(self.used, len(self.b)) if not np.allclose(self.A[i], self.b)]


@cache
def companion_named(name: str) -> Companion:
    """One of those in the folder `companions`."""
    names = sorted(path.stem for path in _FOLDER.glob("*.json"))
    if name not in names:
        raise ValueError(f"companion is {name!r:.60}. {suggestion(name, names)}")
    fields = json.loads((_FOLDER / f"{name}.json").read_text())
    A = np.array([row + [0] * (len(fields["b"]) - len(row)) for row in fields["A"]], float)
    b, e = (np.array(fields[key], float) for key in "be")
    return Companion(fields["source"], fields["order"], A, b, e, int(np.flatnonzero(b)[-1]) + 1)


def start_near(companion: Companion, stages: int, random: np.random.Generator) -> np.ndarray:
    """The table [A; B; U's second column] of a method whose y has the embedded solution's order.

    Each further stage repeats one of the pair's, from y in place of ỹ. The differences between such
    twins vanish where y = ỹ, and so cost no order. A small Runge-Kutta method on them carries
    y − ỹ through the step. The companion's last stage is the next step's first.
    """
    own, spare = companion.used + 1, companion.spare
    table, c = np.zeros((stages + 3, stages)), companion.A.sum(axis=1)
    table[: own - 1, : own - 1] = companion.A[: own - 1, : own - 1]
    table[own - 1, : own - 1] = table[stages + 1, : own - 1] = companion.b[: own - 1]
    table[stages + 2, :own] = 1
    twins = [*_twins(c[: own - 1], stages - own - len(spare), random), *spare]
    weights = (
        companion.b - _LEAST_ERROR * (_MOST_ERROR / _LEAST_ERROR) ** random.random() * companion.e
    )
    table[stages, : own - 1] = weights[: own - 1]
    table[stages, own - 1] = sum(weights[own - 1 :]) - sum(weights[spare])
    moments = np.vander(c[twins], increasing=True).T
    rule = np.linalg.lstsq(moments, 1 / np.arange(1, len(twins) + 1))[0]
    differences = np.eye(stages)[own:] - np.eye(stages)[np.minimum(twins, own - 1)]
    for i, twin in enumerate(twins):
        # A spare stage has no twin to take away. It keeps its weight, and moves that much further.
        share = rule[i] / weights[twin] if twin in spare else 1
        row = np.eye(len(twins))[i - 1] + random.normal(0, _SCATTER, len(twins))
        row = row[:i] * c[twin] / row[:i].sum() if i else row[:0]
        table[own + i, : own - 1] = companion.A[twin, : own - 1]
        table[own + i] += share * row @ differences[:i]
        table[stages + 2, own + i] = 1 - share
        table[stages] += (
            weights[twin] * np.eye(stages)[own + i] if twin in spare else rule[i] * differences[i]
        )
    return table


def _twins(c: np.ndarray, count: int, random: np.random.Generator) -> list[int]:
    """The first stage, and others at different times, in the order of those times."""
    chosen = [0]
    for stage in random.permutation(len(c)).tolist():
        chosen += [stage] * bool(abs(c[chosen] - c[stage]).min() > _APART)
    chosen += random.integers(len(c), size=count).tolist()
    return sorted(chosen[:count], key=c.__getitem__)
