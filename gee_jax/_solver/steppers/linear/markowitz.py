"""An order of elimination that suits a matrix whose zeros are not symmetric, as a network's.

Each pivot is the diagonal entry that takes the fewest multiply-adds to eliminate: the product of
the other nonzeros in its row and in its column (Markowitz, 1957).
"""

import heapq
from typing import NamedTuple

from gee_jax._tracing.sparsity import Pattern


class Column(NamedTuple):
    """One step of Gaussian elimination.

    Attributes:
        pivot: The row and column that is eliminated.
        below: The remaining rows that have a nonzero in the pivot's column.
        right: The remaining columns that have a nonzero in the pivot's row.
    """

    pivot: int
    below: tuple[int, ...]
    right: tuple[int, ...]


def markowitz_columns(
    matrix: Pattern, most_operations: float, swaps: bool = False
) -> tuple[Column, ...] | None:
    """The steps for a pattern with a full diagonal; None if they take more operations.

    With `swaps`, any row below a pivot may change places with the pivot's row.
    """
    rows, columns = (list(map(set, x.tolil().rows)) for x in (matrix.matrix, matrix.matrix.T))

    def work(k: int) -> int:
        return (len(rows[k]) - 1) * (len(columns[k]) - 1)

    candidates = sorted((work(k), k) for k in range(matrix.size))
    steps: dict[int, Column] = {}
    while candidates and most_operations >= 0:
        then, k = heapq.heappop(candidates)
        if k in steps or then != work(k):
            continue
        below = columns[k] - {k}
        right = rows[k].union(*(rows[i] for i in below if swaps)) - {k}
        for lines, crossed, added in ((rows, below, right), (columns, right, below)):
            for i in crossed:
                lines[i] |= added
                lines[i].discard(k)
        for i in below | right:
            heapq.heappush(candidates, (work(i), i))
        steps[k] = Column(k, tuple(sorted(below)), tuple(sorted(right)))
        # A swap takes two selects for each entry.
        most_operations -= len(below) * (1 + len(right)) * (3 if swaps else 1)
    return tuple(steps.values()) if most_operations >= 0 else None
