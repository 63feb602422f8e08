"""Builds the stepper that `method=` asks for."""

import dataclasses
from functools import lru_cache
from typing import Any

import numpy as np

from gee_jax._api.mass import complex_entries, real_unknowns
from gee_jax._api.model import TracedModel
from gee_jax._api.times import on_host
from gee_jax._methods.rosenbrock import Rosenbrock
from gee_jax._methods.tableau import Tableau
from gee_jax._solver.core.problem import Mass
from gee_jax._solver.steppers.general_linear import GeneralLinear
from gee_jax._solver.steppers.linear.nonzeros import program_for_nonzeros, takes_many_products
from gee_jax._solver.steppers.linear.structure import MOST_NONZEROS, Structure, Table
from gee_jax._solver.steppers.rosenbrock import RosenbrockPair
from gee_jax._tracing.program import Program, is_differentiable
from gee_jax._tracing.sparsity import Pattern, TooDense, dependence

# Arrays that f closes over are looked into for zeros and indices, up to this many entries.
_LARGEST_TABLE = 1 << 22
# The products J·v that give a Jacobian may have this many entries in all, or 400 MB.
_MOST_PRODUCT_ENTRIES = 5 * MOST_NONZEROS
_REMEDY = (
    "Use a coarser model, or an explicit method with a larger max_steps. If each entry of f reads "
    "only a few of y, write f with slices, or with NumPy arrays of indices that it closes "
    "over: an array in args, or one that jax.numpy made inside jit, counts as full."
)


@lru_cache(maxsize=64)
def _shared(item: Any, name: str = "") -> Any:
    """The first stepper or structure that equalled this one, with all that it has computed."""
    return item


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


def stiff_obstacle(model: TracedModel, mass: Mass | None = None) -> str | None:
    """The reason why no stiff method can solve this model, or None if one can."""
    if not is_differentiable(model.programs["f"]):
        return (
            "f cannot be differentiated, as with a callback in it, and a stiff method needs its "
            "Jacobian. Write f with jax.numpy, or give it a jax.custom_jvp."
        )
    unknowns = real_unknowns(model.shapes)
    if unknowns**2 <= MOST_NONZEROS:
        return None
    limit = (
        f"y0 has {unknowns:,} real entries, and the factors of a stiff method's matrix may have at "
        f"most {MOST_NONZEROS:,} nonzeros"
    )
    structure = _structure(model, mass)
    if isinstance(structure, str):
        return (
            f"{limit}. From the operation {structure} on, too many entries in f read too many of "
            f"y, as after a mean or an FFT. {_REMEDY}"
        )
    if structure.pivots:
        return (
            f"{limit}. They are full if mass is singular, traced or not diagonal. Use a coarser "
            "model, or solve for y' within f."
        )
    if structure.rounds is None:
        return f"{limit}. Those of this f would have more. {_REMEDY}"
    products = int(structure.groups.max()) + 1
    if products * unknowns > _MOST_PRODUCT_ENTRIES and not program_for_nonzeros(
        model.programs["f"], structure
    ):
        return (
            f"y0 has {unknowns:,} real entries, and an entry of f reads so many of them that the "
            f"Jacobian would take {products:,} passes through f. {_REMEDY}"
        )
    return None


def stiff_stepper(
    method: Rosenbrock, steps: Any, model: TracedModel, mass: Mass | None
) -> RosenbrockPair:
    """The stepper of a stiff method. Raises `ValueError` if it cannot solve the model."""
    if obstacle := stiff_obstacle(model, mass):
        raise ValueError(obstacle)
    structure, signal = _structure(model, mass), getattr(steps, "signal", None)
    assert isinstance(structure, Structure)
    return _shared(RosenbrockPair(method, structure, signal), method.name)


def _structure(model: TracedModel, mass: Mass | None) -> Structure | str:
    """The zeros of the model's matrices, or the operation that makes them too large."""
    f = model.programs["f"]
    closed = {i: model.params[at] for i, at in enumerate(f.uses) if i >= model.argument_count}
    tables = [(i, _table(x)) for i, x in closed.items()]
    structure = _structure_of_f(f, tuple((i, table) for i, table in tables if table))
    if mass is None or isinstance(structure, str):
        return structure
    known, full = on_host(mass), np.ones((structure.size,) * 2, bool)
    pattern = full if known is None else (known.matrix != 0).reshape(-1, *full.shape).any(0)
    diagonal = (pattern == np.eye(len(full), dtype=bool)).all()
    pivots = known is None or not diagonal or bool(known.algebraic.any())
    jacobian = structure.jacobian if mass.mixing is None else Pattern.of(full)
    return _shared(Structure(jacobian, Pattern.of(pattern), pivots, structure.indices))


def _table(value: Any) -> Table | None:
    """An array as a table, if it is not too large and its values are known."""
    plain = isinstance(getattr(value, "dtype", None), np.dtype) and value.size <= _LARGEST_TABLE
    known = on_host(value) if plain else None
    return None if known is None else Table(known.shape, known.dtype, known.tobytes())


@lru_cache(maxsize=32)
def _structure_of_f(f: Program, tables: tuple[tuple[int, Table], ...]) -> Structure | str:
    size = sum(leaf.size for leaf in f.outputs)
    origins = np.concatenate([np.arange(size), complex_entries(f.outputs)])
    try:
        pattern = dependence(f, {i: table.array for i, table in tables})[origins][:, origins]
    except TooDense as operation:
        if len(origins) ** 2 > MOST_NONZEROS:
            return str(operation)
        pattern = np.ones((len(origins),) * 2, bool)
    structure = _shared(Structure(Pattern.of(pattern), None, pivots=False))
    # A solver that holds f's indices must be compiled again for others, so it seldom holds them.
    indices = tuple((i, table) for i, table in tables if table.dtype.kind in "biu")
    if indices and takes_many_products(f, structure):
        return _shared(dataclasses.replace(structure, indices=indices))
    return structure
