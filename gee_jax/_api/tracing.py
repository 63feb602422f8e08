"""Tracing a user's function.

A function is traced on every call. Nothing short of running it tells whether what it reads has
changed, and an answer to an earlier model would be wrong and marked `ok`.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax._pytrees import structure_of
from gee_jax._settings import careful_tracing, is_eager
from gee_jax._tracing.reuse import Rebuilt, reused

_NUMPY_ERRORS = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


class Arguments(NamedTuple):
    """A pytree split into its arrays and the rest, such as strings and functions."""

    structure: Any
    leaves: list[Any]
    dynamic: list[int]

    @classmethod
    def of(cls, tree: Any, numbers: tuple[type, ...]) -> "Arguments":
        """Python numbers of the given types count as arrays."""
        leaves, structure = jax.tree.flatten(tree)
        dynamic = [i for i, leaf in enumerate(leaves) if is_array(leaf) or type(leaf) in numbers]
        return cls(structure, leaves, dynamic)

    @property
    def arrays(self) -> list[Any]:
        """The leaves that are traced."""
        return [self.leaves[i] for i in self.dynamic]

    def rebuilt(self, arrays: Any) -> Any:
        """The pytree with other arrays."""
        new = dict(zip(self.dynamic, arrays))
        return self.structure.unflatten([new.get(i, leaf) for i, leaf in enumerate(self.leaves)])


class Traced(NamedTuple):
    """A program that takes the arrays of `args`, then `closed`, and the structure of its result."""

    rebuilt: Rebuilt
    closed: list[Any]
    structure: Any


def is_array(value: Any) -> bool:
    """Whether this is a JAX array, or a NumPy array or scalar of numbers."""
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    return numeric or isinstance(value, jax.Array)


def trace(
    function: Any,
    conform: Callable[[Any, Any], Any],
    shapes: tuple[Any, Any, list[Any]],
    args: Arguments,
    name: str,
) -> Traced:
    """Trace `conform(function(t, y, args), y)` for the shapes of t, y and the arrays of args.

    Arrays within `function`, or that it closes over, become parameters.
    """
    check_callable(function, name)
    own = Arguments.of(function, ())

    def call(t: Any, y: Any, arrays: Any, own_arrays: Any) -> Any:
        function, given = own.rebuilt(own_arrays), args.rebuilt(arrays)
        if isinstance(function, tuple) and not callable(function):
            return conform([each(t, y, given) for each in function], y)
        return conform(function(t, y, given), y)

    own_shapes = list(map(shape_of, own.arrays))
    try:
        with careful_tracing(), _on_one_device():
            closed, result = jax.make_jaxpr(call, return_shape=True)(*shapes, own_shapes)
    except IndexError as error:
        state = jax.tree.map(lambda leaf: leaf.shape, shapes[1])
        raise IndexError(
            f"{name} indexes past an array: {error}. y has shape {state}. Correct the index, or y0."
        ) from error
    except _NUMPY_ERRORS as error:
        raise TypeError(_numpy_advice(name)) from error
    except (TypeError, ValueError) as error:
        if isinstance(error.__cause__ or error.__context__, _NUMPY_ERRORS) or "immutable" in str(
            error
        ):
            raise TypeError(_numpy_advice(name)) from error
        raise
    # The solver takes first derivatives itself, and a caller's transformations may take more.
    with _on_one_device():
        rebuilt, parameters = reused(closed, orders=1 if is_eager() else 3)
    return Traced(rebuilt, [*own.arrays, *parameters], structure_of(result))


def check_callable(function: Any, name: str) -> None:
    """Raise unless this is a function, or a tuple of functions."""
    if not all(map(callable, function if isinstance(function, tuple) else [function])):
        raise TypeError(f"{name} is {function!r:.60}. Give a function of (t, y, args).")


def _on_one_device() -> Any:
    """A trace remembers the mesh around it, but the function will run within one device's share."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def shape_of(value: Any, without_axis: int | None = None) -> jax.ShapeDtypeStruct:
    """The shape and dtype that JAX would give the value, without its sharding."""
    aval = jax.typeof(value)
    shape = aval.shape if without_axis is None else np.delete(aval.shape, without_axis).tolist()
    return jax.ShapeDtypeStruct(tuple(shape), aval.dtype, weak_type=aval.weak_type)


def _numpy_advice(name: str) -> str:
    return (
        f"{name} uses NumPy, math or a Python branch on t, y or args, which JAX cannot trace. "
        "Write it with jax.numpy:\n"
        "    import numpy as np         ->  import jax.numpy as jnp\n"
        "    np.sin(y), math.sin(t)     ->  jnp.sin(y), jnp.sin(t)\n"
        "    np.array([a, b])           ->  jnp.array([a, b])\n"
        "    a if y[0] > 0 else b       ->  jnp.where(y[0] > 0, a, b)\n"
        "    table[i]                   ->  jnp.asarray(table)[i]\n"
        "    dy[0] = a                  ->  dy = dy.at[0].set(a)"
    )
