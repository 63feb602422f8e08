"""Batched, differentiable ODE solves on JAX that return their global error."""

from gee_jax._api.gradient import GradientEstimate, grad_with_error
from gee_jax._api.options import Event, FixedStep, GlobalTol, Grid, LocalTol
from gee_jax._api.solution import EventResult, Solution, Stats
from gee_jax._api.solve import solve
from gee_jax._batch.solve_batch import solve_batch
from gee_jax._methods.catalogue import DEFAULT_METHOD, get_method, list_methods
from gee_jax._methods.file import save_method
from gee_jax._methods.tableau import Tableau
from gee_jax._status import Code, SolveError, SolveWarning, Status
from gee_jax._version import __version__
