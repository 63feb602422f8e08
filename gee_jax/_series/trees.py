"""Rooted trees, which index the terms of a B-series."""

from functools import cache
from typing import NamedTuple


class Tree(NamedTuple):
    """A rooted tree: the tree `stem` with the tree `graft` hung on its root.

    Both are positions in the list that `trees_up_to` returns, and -1 for the single vertex.
    """

    order: int
    stem: int
    graft: int
    children: tuple[int, ...]
    density: int
    symmetry: int
    differential: str


@cache
def trees_up_to(order: int) -> tuple[Tree, ...]:
    """Every rooted tree with at most `order` vertices, by rising order."""
    if order <= 1:
        return (Tree(1, -1, -1, (), 1, 1, "f"),)[: max(order, 0)]
    smaller = trees_up_to(order - 1)
    new = [
        _grafted(smaller, stem, graft)
        for graft, branch in enumerate(smaller)
        for stem, base in enumerate(smaller)
        # Grafting children in rising order builds each tree once.
        if base.order + branch.order == order and graft >= base.graft
    ]
    return smaller + tuple(new)


def span_of(order: int) -> slice:
    """Where the trees with exactly `order` vertices stand in `trees_up_to`."""
    return slice(len(trees_up_to(order - 1)), len(trees_up_to(order)))


def trees_of(order: int) -> tuple[Tree, ...]:
    """The trees with exactly `order` vertices."""
    return trees_up_to(order)[span_of(order)]


def _grafted(known: tuple[Tree, ...], stem: int, graft: int) -> Tree:
    base, branch = known[stem], known[graft]
    order = base.order + branch.order
    children = (*base.children, graft)
    arguments = ",".join(known[child].differential for child in children)
    return Tree(
        order,
        stem,
        graft,
        children,
        density=base.density // base.order * branch.density * order,
        symmetry=base.symmetry * branch.symmetry * children.count(graft),
        differential="f" + "'" * len(children) + (f"({arguments})" if base.children else arguments),
    )
