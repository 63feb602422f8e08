"""Builds the stepper that `method=` asks for."""

from functools import lru_cache
from typing import Any

import numpy as np

from gee_jax._api.mass import complex_entries
from gee_jax._api.model import TracedModel
from gee_jax._api.times import on_host
from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._methods.tableau import Tableau
from gee_jax._solver.core.problem import Mass
from gee_jax._solver.steppers.general_linear import GeneralLinear
from gee_jax._solver.steppers.linear.structure import Structure
from gee_jax._solver.steppers.rosenbrock import RosenbrockPair
from gee_jax._tracing.program import Program, is_differentiable
from gee_jax._tracing.sparsity import dependence

# A step factors three dense matrices. At this size that takes a CPU about a third of a second.
MOST_UNKNOWNS = 2000
# Past this many, the factors cost far more than the Jacobian, and its zeros are not looked for.
_MOST_ANALYSED = 512
# Arrays that f closes over are looked into for zeros and indices, up to this many entries.
_LARGEST_TABLE = 1 << 18


@lru_cache(maxsize=64)
def _shared(stepper: Any, name: str) -> Any:
    """The first stepper that equalled this one, so that what it has computed is used again."""
    return stepper


def explicit_stepper(method: Tableau, steps: Any, interpolates: bool, jumps: bool) -> GeneralLinear:
    """The stepper of a tableau. `jumps` says whether f or y may jump between two steps."""
    signal = getattr(steps, "signal", None)
    if signal == "embedded" and method.embedded is None:
        raise ValueError(
            f"method {method.name!r} has no embedded weights to choose steps by. Use fixed "
            'steps, another method, or signal="increment".'
        )
    decoupled = method.decoupling == "full"
    return _shared(GeneralLinear(method, signal, interpolates, not jumps, decoupled), method.name)


def stiff_obstacle(model: TracedModel) -> str | None:
    """The reason why no stiff method can solve this model, or None if one can."""
    unknowns = sum(leaf.size for leaf in model.shapes) + len(complex_entries(model.shapes))
    if unknowns > MOST_UNKNOWNS:
        return (
            f"y0 has {unknowns:,} real entries, and a stiff method takes at most "
            f"{MOST_UNKNOWNS:,}, since it factors a dense matrix. Use an explicit method, or a "
            "coarser model."
        )
    if not is_differentiable(model.programs["f"]):
        return (
            "f cannot be differentiated, as with a callback in it, and a stiff method needs its "
            "Jacobian. Write f with jax.numpy, or give it a jax.custom_jvp."
        )
    return None


def stiff_stepper(
    method: Rosenbrock, steps: Any, model: TracedModel, mass: Mass | None
) -> RosenbrockPair:
    """The stepper of a stiff method. Raises `ValueError` if it cannot solve the model."""
    if obstacle := stiff_obstacle(model):
        raise ValueError(obstacle)
    f, signal = model.programs["f"], getattr(steps, "signal", None)
    closed = {i: model.params[at] for i, at in enumerate(f.uses) if i >= model.argument_count}
    tables = [(i, _table(x)) for i, x in closed.items()]
    jacobian = _jacobian_pattern(f, tuple((i, table) for i, table in tables if table))
    pattern, pivots = None, False
    if mass is not None:
        known, full = on_host(mass), np.ones_like(jacobian)
        pattern = full if known is None else (known.matrix != 0).reshape(-1, *full.shape).any(0)
        jacobian = jacobian if mass.mixing is None else full
        diagonal = (pattern == np.eye(len(full), dtype=bool)).all()
        pivots = known is None or not diagonal or bool(known.algebraic.any())
    structure = Structure.of(jacobian, pattern, pivots)
    return _shared(RosenbrockPair(method, structure, signal), method.name)


def _table(value: Any) -> tuple[Any, ...] | None:
    """A hashable form of a small array whose values are known, and otherwise None."""
    plain = isinstance(getattr(value, "dtype", None), np.dtype) and value.size <= _LARGEST_TABLE
    known = on_host(value) if plain else None
    return None if known is None else (known.shape, known.dtype, known.tobytes())


@lru_cache(maxsize=32)
def _jacobian_pattern(f: Program, tables: tuple[Any, ...]) -> np.ndarray:
    size = sum(leaf.size for leaf in f.outputs)
    constants = {i: np.frombuffer(data, dtype).reshape(shape) for i, (shape, dtype, data) in tables}
    pattern = dependence(f, constants) if size <= _MOST_ANALYSED else np.ones((size, size), bool)
    origins = np.concatenate([np.arange(size), complex_entries(f.outputs)])
    return pattern[np.ix_(origins, origins)]
