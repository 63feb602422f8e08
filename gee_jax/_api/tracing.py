"""Turning a user's function into a `Program`, once for each shape of its arguments."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from gee_jax._api.captured import Snapshot, changed, snapshot
from gee_jax._pytrees import structure_of
from gee_jax._solver.program import Program, bind, comparable, interpret

_CACHE_SIZE = 128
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

    def static(self) -> list[Any]:
        """The leaves, with None for the arrays."""
        arrays = set(self.dynamic)
        return [None if i in arrays else leaf for i, leaf in enumerate(self.leaves)]


class Traced(NamedTuple):
    """A program that takes the arrays of `args`, then `closed`, and the structure of its result."""

    jaxpr: core.ClosedJaxpr
    closed: list[Any]
    structure: Any
    programs: dict[tuple[int, ...], Program]

    def program(self, uses: tuple[int, ...]) -> Program:
        """The program, taking its parameters from these places."""
        if uses not in self.programs:
            self.programs[uses] = Program(self.jaxpr, uses)
        return self.programs[uses]


class _Entry(NamedTuple):
    traced: Traced
    snapshot: Snapshot
    written: set[Any]


_cache: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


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
    if not all(map(callable, function if isinstance(function, tuple) else [function])):
        raise TypeError(f"{name} is {function!r:.60}. Give a function of (t, y, args).")
    own = Arguments.of(function, ())
    flat_shapes, structure = jax.tree.flatten(shapes)
    static = [own.static(), args.static()]
    key = (
        (own.structure, args.structure, structure, conform, jax.enable_x64.value),
        (*flat_shapes, *map(jax.typeof, own.arrays)),
        tuple(comparable(leaf) for leaves in static for leaf in leaves),
    )
    before = snapshot(static)
    with _lock:
        entry = _cache.pop(key, None)
    if not entry or before is None or changed(entry.snapshot, before, entry.written):
        traced = _trace(own, conform, shapes, args, name)
        after = snapshot(static) or {}
        # What f itself changes, such as a count of its calls, is no input of its own.
        written = {p[:-1] if p not in (before or {}) else p for p in changed(before or {}, after)}
        entry = _Entry(traced, after, written)
    if before is not None and not any(isinstance(c, jax.core.Tracer) for c in entry.traced.closed):
        with _lock:
            _cache[key] = entry
            while len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return entry.traced._replace(closed=[*own.arrays, *entry.traced.closed])


def _trace(own: Arguments, conform: Any, shapes: Any, args: Arguments, name: str) -> Traced:
    def call(t: Any, y: Any, arrays: Any, own_arrays: Any) -> Any:
        function, given = own.rebuilt(own_arrays), args.rebuilt(arrays)
        if isinstance(function, tuple) and not callable(function):
            return conform([each(t, y, given) for each in function], y)
        return conform(function(t, y, given), y)

    own_shapes = list(map(shape_of, own.arrays))
    try:
        closed, result = jax.make_jaxpr(call, return_shape=True)(*shapes, own_shapes)
    except _NUMPY_ERRORS as error:
        raise TypeError(_numpy_advice(name)) from error
    except (TypeError, ValueError) as error:
        if isinstance(error.__cause__ or error.__context__, _NUMPY_ERRORS) or "immutable" in str(
            error
        ):
            raise TypeError(_numpy_advice(name)) from error
        raise
    consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    if consts:
        run, inputs = closed.jaxpr, jax.tree.leaves((shapes, own_shapes))
        closed = jax.make_jaxpr(
            lambda x, consts: _run_on_one_device(core.ClosedJaxpr(run, consts), x)
        )(inputs, list(map(shape_of, consts)))
    return Traced(closed, consts, structure_of(result), {})


def _run_on_one_device(closed: core.ClosedJaxpr, inputs: list[Any]) -> list[Any]:
    """Evaluate without the marks of `shard_map` on what varies, which the loops do not keep."""

    def apply(eqn: Any, values: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            return interpret(eqn.params["jaxpr"], values, apply, lambda x: x)
        return values if eqn.primitive.name == "pvary" else bind(eqn, *values)

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return core.jaxpr_as_fun(closed)(*inputs)
    return interpret(closed, inputs, apply, lambda x: x)


def shape_of(value: Any, without_axis: int | None = None) -> jax.ShapeDtypeStruct:
    """The shape and dtype that JAX would give the value, with no word on devices."""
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
        "    dy[0] = a                  ->  dy = dy.at[0].set(a)"
    )
