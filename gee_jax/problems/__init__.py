"""Test problems: the paper's, DETEST, stiff ones, and some classics.

`PAPER`, `DETEST` and `STIFF` are tuples of `Problem`. DETEST is the standard set of non-stiff
problems of Hull and others (1972). It lacks C5, the five outer planets, whose constants were not
checked against the source.
"""

from gee_jax._files import suggestion as _suggestion
from gee_jax.problems._biology import BIOLOGY as _BIOLOGY
from gee_jax.problems._classic import CLASSIC as _CLASSIC
from gee_jax.problems._detest import DETEST
from gee_jax.problems._paper import PAPER
from gee_jax.problems._problem import Problem
from gee_jax.problems._stiff import STIFF_CLASSICS as _STIFF_CLASSICS

__all__ = ["DETEST", "PAPER", "STIFF", "Problem", "get_problem", "list_problems"]

STIFF = (*_STIFF_CLASSICS, *_BIOLOGY)
_BY_NAME = {problem.name: problem for problem in (*_CLASSIC, *PAPER, *DETEST, *STIFF)}


def list_problems() -> list[str]:
    """The names of the built-in problems."""
    return list(_BY_NAME)


def get_problem(name: str) -> Problem:
    """The built-in problem with this name.

    Args:
        name: One of `list_problems()`.

    Example:
        >>> from gee_jax.problems import get_problem
        >>> get_problem("lorenz").args["rho"]
        28.0
    """
    if name not in _BY_NAME:
        raise ValueError(f"there is no problem {name!r}. {_suggestion(name, _BY_NAME)}")
    return _BY_NAME[name]
