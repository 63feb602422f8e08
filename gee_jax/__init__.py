"""Batched, differentiable ODE solves on JAX that return their global error."""

import importlib as _importlib
import types as _types

from gee_jax._analysis.report import MethodReport, check_method
from gee_jax._api.events import Event, Impulses, SteadyState
from gee_jax._api.gradient import GradientEstimate, grad_with_error
from gee_jax._api.options import FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.solution import Crossings, EventResult, Solution, Stats
from gee_jax._api.solve import solve
from gee_jax._batch.solve_batch import solve_batch
from gee_jax._methods.catalogue import DEFAULT_METHOD, get_method, list_methods
from gee_jax._methods.file import save_method
from gee_jax._methods.tableau import Tableau
from gee_jax._scipy import solve_ivp
from gee_jax._status import Code, SolveError, SolveWarning, Status
from gee_jax._version import __version__

__all__ = [
    "DEFAULT_METHOD",
    "Code",
    "Crossings",
    "Event",
    "EventResult",
    "FixedStep",
    "GlobalTol",
    "GradientEstimate",
    "Grid",
    "Impulses",
    "LocalTol",
    "MethodReport",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Stats",
    "Status",
    "SteadyState",
    "Tableau",
    "__version__",
    "check_method",
    "get_method",
    "grad_with_error",
    "list_methods",
    "save_method",
    "solve",
    "solve_batch",
    "solve_ivp",
]


def __getattr__(name: str) -> _types.ModuleType:
    """Import a subpackage at its first use, so that a solve loads neither Optax nor Matplotlib."""
    if name in ("plot", "problems", "search", "strategies"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
