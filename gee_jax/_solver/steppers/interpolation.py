"""Values within a piece: a chord, and s·(1 − s) times a polynomial in 2·s − 1 at the fraction s."""

import dataclasses
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, scaled, select
from gee_jax._solver.results import Piece, Sample


def _chords(fraction: Array, before: Arrays, after: Arrays) -> Arrays:
    """From the nearer end, so that they are exact at both."""
    near_start = fraction < 0.5
    distance = jnp.where(near_start, fraction, fraction - 1)
    return [lax.select(near_start, a, b) + scaled(distance, b - a) for a, b in zip(before, after)]


def _bent(fraction: Array, chords: Arrays, coefficients: Sequence[Arrays]) -> Arrays:
    centred, weight = 2 * fraction - 1, fraction * (1 - fraction)
    return [
        chord + scaled(weight, reduce(lambda high, low: lax.add(low, scaled(centred, high)), own))
        for chord, *own in zip(chords, *coefficients[::-1])
    ]


def with_straight_error(piece: Piece, fraction: Array) -> Sample:
    """All coefficients are y's, and ε is a line."""
    ys, errors = (_chords(fraction, *ends) for ends in zip(piece.before, piece.after))
    return Sample(_bent(fraction, ys, piece.coefficients), errors)


@dataclasses.dataclass(frozen=True)
class WithCurvedError:
    """ε has a curve on each half of the piece, of `degree` coefficients.

    First comes ε's distance from its chord at the middle, then those of the halves, then y's.
    """

    degree: int

    @property
    def error_coefficients(self) -> int:
        return 1 + 2 * self.degree

    def __call__(self, piece: Piece, fraction: Array) -> Sample:
        bulge, *halves = piece.coefficients[: self.error_coefficients]
        own = piece._replace(coefficients=piece.coefficients[self.error_coefficients :])
        ys, chords = with_straight_error(own, fraction)
        early = fraction < 0.5
        within = jnp.where(early, 2 * fraction, 2 * fraction - 1)
        share = jnp.where(early, within, 1 - within)
        chords = [chord + scaled(share, x) for chord, x in zip(chords, bulge)]
        half = select(early, halves[: self.degree], halves[self.degree :])
        return Sample(ys, _bent(within, chords, half))
