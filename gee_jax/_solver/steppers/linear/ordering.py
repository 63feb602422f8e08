"""An order of elimination in a few rounds, each of which takes many unknowns at once.

A round takes unknowns that have few neighbours, and that are not neighbours of each other. This is
Liu's multiple minimum degree (1985), with a wide margin on the degree. On a rod it comes out as
cyclic reduction, so the number of rounds grows only with the logarithm of the size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gee_jax._tracing.sparsity import Pattern

# A round takes unknowns with up to this many times the fewest neighbours. On a plate that makes
# half as many rounds as a margin of 1.2 does, for 7% more nonzeros.
_MARGIN = 2
# Once this share of what is left is filled, that is eliminated as one dense block.
_NEARLY_FULL = 0.7


class Round(NamedTuple):
    """Dense blocks that can be eliminated independently. Each is a row of these two matrices.

    Attributes:
        pivots: True at the unknowns that the block eliminates.
        borders: True at the later unknowns that they are coupled to.
    """

    pivots: sparse.csr_array
    borders: sparse.csr_array

    @property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """How many pivots each block has, and how long its border is."""
        pivots, borders = (np.diff(x.indptr).astype(np.int64) for x in self)
        return pivots, borders

    @property
    def nonzeros(self) -> int:
        """How many entries of the factors it gives."""
        pivots, borders = self.sizes
        return int((pivots * (pivots + 2 * borders)).sum())

    @property
    def operations(self) -> float:
        """About how many multiply-adds it takes."""
        pivots, borders = (x.astype(float) for x in self.sizes)
        return float((pivots**3 / 3 + pivots * borders * (pivots + borders)).sum())


def rounds_for(matrix: Pattern, most_nonzeros: int) -> list[Round] | None:
    """The rounds for a pattern with a full diagonal; None if its factors have more nonzeros."""
    graph, left = sparse.csr_array(matrix.matrix + matrix.matrix.T), np.arange(matrix.size)
    random, rounds, room = np.random.default_rng(0), [], most_nonzeros
    while len(left):
        if graph.nnz > room:
            return None
        if graph.nnz >= _NEARLY_FULL * len(left) ** 2:
            pivots, reach = (sparse.csr_array(np.ones((1, len(left)), bool)),) * 2
        else:
            pivots, reach = _independent_blocks(graph, random)
        stays = np.flatnonzero(np.bincount(pivots.indices, minlength=len(left)) == 0)
        borders = reach[:, stays]
        named = (
            _renamed(x, names, matrix.size) for x, names in ((pivots, left), (borders, left[stays]))
        )
        rounds.append(Round(*named))
        room -= rounds[-1].nonzeros
        # Each border becomes a full block, which has to fit too.
        if room < rounds[-1].sizes[1].max() ** 2:
            return None
        graph, left = sparse.csr_array(graph[stays][:, stays] + borders.T @ borders), left[stays]
    return rounds


def _renamed(matrix: sparse.csr_array, names: np.ndarray, size: int) -> sparse.csr_array:
    parts = (matrix.data, names[matrix.indices], matrix.indptr)
    return sparse.csr_array(parts, (matrix.shape[0], size))


def _independent_blocks(
    graph: sparse.csr_array, random: np.random.Generator
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The pivots of each block in the next round, and all unknowns that those are coupled to."""
    # Unknowns with the same neighbours form a block. Random sums of 64 bits tell them apart.
    labels = random.integers(2**64, size=graph.shape[0], dtype=np.uint64)
    sums = np.add.reduceat(labels[graph.indices], graph.indptr[:-1])
    _, first, block, sizes = np.unique(sums, True, True, True)
    reach = graph[first]
    degrees, neighbours, starts = np.diff(reach.indptr) - sizes, block[reach.indices], reach.indptr
    ranks = np.argsort(np.lexsort((random.random(len(first)), degrees)))
    candidates, chosen = degrees <= _MARGIN * max(degrees.min(), 1), np.zeros(len(first), bool)
    # Each turn takes the candidates that outrank their neighbours, so at least one.
    while candidates.any():
        rivals = np.where(candidates, ranks, len(ranks))[neighbours]
        chosen |= candidates & (np.minimum.reduceat(rivals, starts[:-1]) == ranks)
        candidates &= ~np.logical_or.reduceat(chosen[neighbours], starts[:-1])
    members = sparse.csr_array((np.ones(len(block), bool), (block, np.arange(len(block)))))
    return members[np.flatnonzero(chosen)], reach[np.flatnonzero(chosen)]
