"""The four ways to factor a stiff step's matrix, and which of them serves a back end."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

from gee_jax._arrays import Array
from gee_jax._solver.core.system import SOLVER_CALL, TABLE_CALL, named_call
from gee_jax._solver.steppers.linear import dense, fronts, rows, substitution, written_out
from gee_jax._solver.steppers.linear.structure import Structure

# XLA factors a dense matrix of this many rows in the time that it takes to start a sparse one's
# many small operations.
_FEWEST_FOR_FRONTS = 200


class Elimination(NamedTuple):
    """The functions that factor and solve matrices of one structure.

    Attributes:
        factor: Takes the matrix if it is `DENSE`, and otherwise its nonzeros, row by row. Gives the
            factors and the sign of the determinant, which is NaN for a matrix that is singular or
            not finite.
        solve, solve_transposed: Take the factors and a right-hand side.
    """

    factor: Callable[[Array], tuple[Any, Array]]
    solve: Callable[[Any, Array], Array]
    solve_transposed: Callable[[Any, Array], Array]


DENSE = Elimination(dense.factor, dense.solve, dense.solve_transposed)


def elimination_for(structure: Structure, entry_by_entry: bool) -> Elimination:
    """The best one for a back end that computes on single numbers, or for one that does not."""
    if entry_by_entry:
        return written(structure) if structure.columns else by_rows(structure)
    return by_fronts(structure) if _suits_fronts(structure) else DENSE


def _suits_fronts(structure: Structure) -> bool:
    return structure.size >= _FEWEST_FOR_FRONTS and structure.is_sparse


def stored_entries(structure: Structure, entry_by_entry: bool) -> int:
    """About how many numbers the factors of that elimination take."""
    if (entry_by_entry or _suits_fronts(structure)) and structure.rounds:
        return sum(each.nonzeros for each in structure.rounds)
    return structure.size**2


@lru_cache(maxsize=32)
def written(structure: Structure) -> Elimination:
    """An elimination that is written out."""
    functions = (written_out.factor, written_out.solve, written_out.solve_transposed)
    return Elimination(*(named_call(SOLVER_CALL, partial(each, structure)) for each in functions))


# The tables of these two may be large, so fewer are kept.
@lru_cache(maxsize=8)
def by_rows(structure: Structure) -> Elimination:
    """An elimination in loops over single numbers."""
    plan = rows.rows_for(structure.matrix)
    return _from_tables(partial(rows.factor, plan), plan.substitution)


@lru_cache(maxsize=8)
def by_fronts(structure: Structure) -> Elimination:
    """An elimination in batches of dense blocks."""
    assert structure.rounds is not None
    plan = fronts.fronts_for(structure.matrix, structure.rounds)
    return _from_tables(partial(fronts.factor, plan), plan.substitution)


def _from_tables(factor: Callable[..., Any], table: substitution.Substitution) -> Elimination:
    solvers = (partial(each, table) for each in (substitution.solve, substitution.solve_transposed))
    kind = SOLVER_CALL if table.levels else TABLE_CALL
    return Elimination(
        named_call(TABLE_CALL, factor), *(named_call(kind, each) for each in solvers)
    )
