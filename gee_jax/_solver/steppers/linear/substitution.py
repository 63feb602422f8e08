"""Solves with sparse factors, in one loop over a table of multiply-adds.

The factors are A = L·D·U, where L and U have ones on their diagonals. The loop works on a vector
[x, z], which starts as [b, 0]. Each entry of the table adds one number times one entry of that
vector to another. The entries of −L come first and leave x = L⁻¹·b, those of D⁻¹ then give
z = D⁻¹·x, and those of −U leave the solution in z. The same table, read backwards with its two
columns exchanged, solves with the transpose.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, added_at, taken


class Substitution(NamedTuple):
    """The table. Each row is one turn of the loop, and holds one multiply-add or several.

    Attributes:
        targets, sources: The entry that each multiply-add changes, and the one that it reads. If
            all those of a turn change the same entry, it is given once.
        places: Where its number lies among those that the factorisation has computed.
        levels: If the loop is written out: stretches of rows, within each of which none reads what
            another changes.
    """

    targets: np.ndarray
    sources: np.ndarray
    places: np.ndarray
    levels: tuple[slice, ...] = ()


def solve(table: Substitution, numbers: Array, b: Array) -> Array:
    """A⁻¹·b, given the number for each multiply-add."""
    start = jnp.concatenate([b, jnp.zeros(len(b) + 1, b.dtype)])
    return _run(start, (table.targets, table.sources, numbers), table.levels, False)[len(b) : -1]


def solve_transposed(table: Substitution, numbers: Array, b: Array) -> Array:
    """A⁻ᵀ·b."""
    start = jnp.concatenate([jnp.zeros_like(b), b, jnp.zeros(1, b.dtype)])
    return _run(start, (table.sources, table.targets, numbers), table.levels, True)[: len(b)]


def _run(
    vector: Array, columns: tuple[Any, ...], levels: tuple[slice, ...], reverse: bool
) -> Array:
    if not levels:
        return lax.scan(_turn, vector, columns, reverse=reverse)[0]
    for level in levels[:: -1 if reverse else 1]:
        vector = _turn(vector, tuple(column[level] for column in columns))[0]
    return vector


def _turn(vector: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
    targets, sources, numbers = row
    terms = numbers * taken(vector, sources)
    return added_at(vector, targets, terms if terms.ndim == targets.ndim else terms.sum()), None


def in_levels(table: Substitution) -> Substitution:
    """A table with one multiply-add in each row, sorted into levels so that it is written out."""
    ready: defaultdict[int, int] = defaultdict(int)
    depths = []
    for target, source in zip(table.targets.tolist(), table.sources.tolist()):
        depths.append(ready[source])
        ready[target] = max(ready[target], depths[-1] + 1)
    order, ends = np.argsort(depths, kind="stable"), np.cumsum(np.bincount(depths)).tolist()
    levels = tuple(slice(*pair) for pair in pairwise([0, *ends]))
    return Substitution(table.targets[order], table.sources[order], table.places[order], levels)


def in_wide_turns(
    levels: list[Substitution], turns_a_level: int, size: int, place_of_zero: int
) -> Substitution:
    """One table, from levels within each of which no multiply-add reads what another changes.

    All turns are equally wide. A level's last one is filled up with additions of zero to a spare
    entry, which follows x and z.
    """
    total = sum(len(level.targets) for level in levels)
    width = -(-total // (turns_a_level * len(levels)))

    def joined(columns: tuple[np.ndarray, ...], filler: int) -> np.ndarray:
        padded = [np.pad(x, (0, -len(x) % width), constant_values=filler) for x in columns]
        return np.concatenate(padded).astype(np.int32).reshape(-1, width)

    targets, sources, places, _ = zip(*levels)
    return Substitution(
        joined(targets, 2 * size), joined(sources, 2 * size), joined(places, place_of_zero)
    )
