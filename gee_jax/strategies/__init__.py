"""The classical global error estimators that the paper compares with its own.

`extrapolation` and `solving_for_correction` build a `Tableau` for `solve`. The others solve on
equal steps themselves, and return the usual `Solution`.
"""

from gee_jax.strategies._builders import extrapolation, solving_for_correction
from gee_jax.strategies._error_equation import error_equation
from gee_jax.strategies._prince import prince_triple
from gee_jax.strategies._zadunaisky import zadunaisky

__all__ = [
    "error_equation",
    "extrapolation",
    "prince_triple",
    "solving_for_correction",
    "zadunaisky",
]
