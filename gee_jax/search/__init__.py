"""Finding new methods by gradient-based search."""

from gee_jax.search._recipe import Recipe, load_recipe
from gee_jax.search._result import Candidate, NoMethodFound, SearchResult
from gee_jax.search._search import find_method
from gee_jax.search._space import Coefficients

__all__ = [
    "Candidate",
    "Coefficients",
    "NoMethodFound",
    "Recipe",
    "SearchResult",
    "find_method",
    "load_recipe",
]
