"""Values within a piece.

At the fraction s of a step, a value is the chord between the ends of the step, plus s·(1 − s) times
a polynomial in 2·s − 1. A piece holds the coefficients of that polynomial.
"""

import dataclasses
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, scaled, select
from gee_jax._solver.core.state import Piece, Sample


def _chords(fraction: Array, before: Arrays, after: Arrays) -> Arrays:
    """Linear interpolation, computed from the nearer end so that it is exact at both."""
    near_start = fraction < 0.5
    distance = jnp.where(near_start, fraction, fraction - 1)
    return [lax.select(near_start, a, b) + scaled(distance, b - a) for a, b in zip(before, after)]


def _plus_polynomial(fraction: Array, chords: Arrays, coefficients: Sequence[Arrays]) -> Arrays:
    centred, weight = 2 * fraction - 1, fraction * (1 - fraction)
    return [
        chord + scaled(weight, reduce(lambda high, low: lax.add(low, scaled(centred, high)), own))
        for chord, *own in zip(chords, *coefficients[::-1])
    ]


def with_linear_error(piece: Piece, fraction: Array) -> Sample:
    """Interpolate a piece whose coefficients all belong to y. ε follows its chord."""
    ys, errors = (_chords(fraction, *ends) for ends in zip(piece.before, piece.after))
    return Sample(_plus_polynomial(fraction, ys, piece.coefficients), errors)


@dataclasses.dataclass(frozen=True)
class WithCurvedError:
    """Interpolates a piece in which ε has a polynomial of `degree` coefficients on each half.

    The first coefficient is ε's distance from its chord at the midpoint. The coefficients of the
    two halves follow, and y's come last.
    """

    degree: int

    @property
    def error_coefficients(self) -> int:
        """How many of a piece's coefficients belong to ε."""
        return 1 + 2 * self.degree

    def __call__(self, piece: Piece, fraction: Array) -> Sample:
        at_midpoint, *halves = piece.coefficients[: self.error_coefficients]
        of_y = piece._replace(coefficients=piece.coefficients[self.error_coefficients :])
        ys, chords = with_linear_error(of_y, fraction)
        first_half = fraction < 0.5
        within = jnp.where(first_half, 2 * fraction, 2 * fraction - 1)
        share = jnp.where(first_half, within, 1 - within)
        chords = [chord + scaled(share, x) for chord, x in zip(chords, at_midpoint)]
        half = select(first_half, halves[: self.degree], halves[self.degree :])
        return Sample(ys, _plus_polynomial(within, chords, half))
