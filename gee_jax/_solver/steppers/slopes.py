"""Weighted sums of the slopes kᵢ of an explicit step, arranged to round as little as possible."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import jax
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays, scaled, zeros_like
from gee_jax._solver.core.lanes import Lanes
from gee_jax._solver.core.roundings import WEIGHT_ROUNDING

_Term = tuple[float, Arrays]


def weighted(weight: float, x: Array) -> Array:
    """weight·x, for a weight that is known while tracing."""
    return x if weight == 1 else lax.mul(np.asarray(weight, x.dtype), x)


def total_of(weights: np.ndarray) -> float:
    """Their sum. If it misses a whole number only by rounding, that must not bias each step."""
    total, whole = weights.sum(), np.round(weights.sum())
    return whole if abs(total - whole) <= WEIGHT_ROUNDING * np.abs(weights).sum() else total


@dataclasses.dataclass
class Slopes:
    """The slopes of the stages so far: the first slope, and each later one's difference from it.

    Rounded weights then multiply only small numbers, and the change of ε is free of cancellation.
    This matters in float32.
    """

    lanes: Lanes
    first: Arrays = dataclasses.field(default_factory=list)
    differences: dict[int, Arrays] = dataclasses.field(default_factory=dict)

    def copy(self) -> "Slopes":
        """A copy, to which further stages can be added."""
        return Slopes(self.lanes, self.first, dict(self.differences))

    def add(self, stage: int, slope: Arrays) -> Arrays:
        """Store the slope of a stage, and return it."""
        once = self.lanes.computed_once
        if self.first:
            self.differences[stage] = [once(lax.sub(a, b)) for a, b in zip(slope, self.first)]
            return slope
        self.first = list(map(once, slope))
        return self.first

    def sum(self, weights: np.ndarray, dt: Array) -> Arrays:
        """dt·Σ weights[i]·kᵢ. The one large term comes last, so that it is rounded once."""
        terms = self._terms(weights)
        return _scaled_sum(terms[1:] + terms[:1], dt) if terms else zeros_like(self.first)

    def sum_in_two(self, weights: np.ndarray, dt: Array) -> list[Arrays]:
        """The same sum with its newest term apart, so that the rest need not wait for f."""
        terms = self._terms(weights)
        return [_scaled_sum(group, dt) for group in (terms[:-1], terms[-1:]) if group]

    def sum_of_differences(self, weights: np.ndarray) -> Arrays:
        """Σ weights[i]·kᵢ less the first slope, for weights that sum to 1."""
        return list(_sums(self._difference_terms(weights)))

    def _difference_terms(self, weights: np.ndarray) -> list[_Term]:
        return [(weights[i], k) for i, k in self.differences.items() if weights[i]]

    def _terms(self, weights: np.ndarray) -> list[_Term]:
        """The nonzero terms of Σ weights[i]·kᵢ, written on the first slope and the differences."""
        terms, total = self._difference_terms(weights), total_of(weights)
        return [(total, self.first), *terms] if total else terms


def _scaled_sum(terms: Sequence[_Term], dt: Array) -> Arrays:
    if len(terms) == 1:
        ((weight, slope),) = terms
        factor = weighted(weight, dt)
        return [scaled(factor, part) for part in slope]
    return [scaled(dt, part) for part in _sums(terms)]


def _sums(terms: Sequence[_Term]) -> Iterator[Array]:
    weights, slopes = zip(*terms)
    return (_weighted_sum(tuple(map(float, weights)), parts) for parts in zip(*slopes))


# As a function of its own, a sum is traced, mapped and differentiated once for all parts of y.
@partial(jax.jit, static_argnums=0)
def _weighted_sum(weights: tuple[float, ...], parts: Sequence[Array]) -> Array:
    return reduce(lax.add, map(weighted, weights, parts))
