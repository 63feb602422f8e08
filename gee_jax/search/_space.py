"""The unknowns of a search: which entries are free, frozen, or tied to others."""

from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from gee_jax._series.conditions import Numbers, join
from gee_jax.search._companion import companion_named
from gee_jax.search._recipe import Recipe, entry_of

# An abscissa this close to 0 or 1 is held there, so that no later step can push it outside.
_EDGE = 1e-7


class Coefficients(NamedTuple):
    """A candidate in y-ỹ form, as a custom objective receives it.

    Attributes:
        A, U, B: s × s, s × 2 and 2 × s, for s stages.
    """

    A: Numbers
    U: Numbers
    B: Numbers

    @property
    def table(self) -> Numbers:
        """The rows of A and of B, and then U's second column."""
        return join([self.A, self.B, self.U[:, 1:].T])


def _published(recipe: Recipe) -> dict[tuple[int, int], Fraction]:
    """The companion's entries; or if it is not frozen its zeros, which its order rests on."""
    pair = companion_named(recipe.companion)
    entries = {(i, j): pair.A[i, j] for i in range(pair.used) for j in range(i)}
    entries |= {(recipe.stages + 1, j): pair.b[j] for j in range(pair.used)}
    return {place: Fraction(x) for place, x in entries.items() if recipe.freeze_companion or not x}


class Space:
    """Maps a vector of unknowns to a tableau's coefficients."""

    def __init__(self, recipe: Recipe) -> None:
        self.stages = s = recipe.stages
        # Rows 0 to s - 1 are A, the next two are B, and the last is U's second column.
        fixed = {(i, j): Fraction(0) for i in range(s) for j in range(i, s)}
        fixed |= dict(entry_of(key, value, s) for key, value in recipe.frozen.items())
        own = recipe.companion_stages or 0
        implied = {(s + 2, j): Fraction(1) for j in range(own)}
        implied |= {(s + 1, j): Fraction(0) for j in range(own or s, s)}
        if recipe.independent:
            rest = range(own, s)
            implied |= dict.fromkeys(
                [*product([*rest, s], range(own)), *product([s + 2], rest)], Fraction(0)
            )
        if recipe.companion:
            implied |= _published(recipe)
        tied = {}
        if recipe.fsal:
            last = recipe.fsal_stage or own or s
            share = fixed.get((s + 2, 0), Fraction(1))
            if share not in (0, 1):
                raise ValueError(f"fsal needs U[0,1] to be 0 or 1, not {share}. Unfreeze it.")
            output = s + int(share)
            implied |= {(s + 2, 0): share, (s + 2, last - 1): share}
            implied |= {(output, j): Fraction(0) for j in range(last - 1, s)}
            tied = {(last - 1, j): (output, j) for j in range(last - 1)}
            implied |= {source: fixed[place] for place, source in tied.items() if place in fixed}
        for place, value in implied.items():
            if fixed.setdefault(place, value) != value:
                raise ValueError(
                    f"a frozen entry is {fixed[place]} where fsal, companion or the stages' roles "
                    f"need {value}. Drop one of them."
                )
        places = list(np.ndindex(s + 3, s))
        free = [place for place in places if place not in fixed and place not in tied]
        position = {place: i for i, place in enumerate([*free, *fixed])}
        self._free, self.size = free, len(free)
        self._fixed = np.array(list(fixed.values()), dtype=object)
        self._source = np.array([position[tied.get(place, place)] for place in places])

    def coefficients(self, x: Numbers) -> Coefficients:
        """The tableau for the unknowns `x`, which are floats or decimals."""
        if x.dtype == object:
            fixed = np.array([(x[0] * 0 + q.numerator) / q.denominator for q in self._fixed])
        else:
            fixed = self._fixed.astype(float)
        s = self.stages
        table = join([x, fixed])[self._source].reshape(s + 3, s)
        share = table[-1:]
        return Coefficients(table[:s], join([1 - share, share]).T, table[s : s + 2])

    def unknowns(self, table: np.ndarray) -> np.ndarray:
        """The unknowns of a table [A; B; U's second column]."""
        return table[tuple(np.transpose(self._free))]

    def abscissae_at_edges(self, x: np.ndarray) -> dict[int, int]:
        """The stages that lie at the start or the end of the step, with their abscissa 0 or 1."""
        c = self.coefficients(x).A.sum(axis=1)
        at_edge = np.flatnonzero(np.minimum(abs(c), abs(c - 1)) < _EDGE)
        return {int(stage): round(c[stage]) for stage in at_edge}

    def unknowns_in_row(self, stage: int) -> list[int]:
        """The positions in `x` of the entries in one row of A that are not fixed."""
        sources = self._source.reshape(-1, self.stages)[stage]
        return sources[sources < self.size].tolist()
