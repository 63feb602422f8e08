"""The user's functions, state and parameters, traced together."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from gee_jax._api import state
from gee_jax._api.axes import Axes, leaf_axes
from gee_jax._api.frames import readings_of_args, warn_of_labels
from gee_jax._api.tracing import Arguments, Traced, shape_of, trace
from gee_jax._pytrees import structure_of
from gee_jax._solver.core.model import time_dtype


class TracedModel(NamedTuple):
    """The result of tracing a call's functions.

    Attributes:
        structure, shapes: The pytree structure of y, and the shape and dtype of each leaf.
        y0, y0_axes: The leaves of y0, and their batch axes.
        params, param_axes: The arrays that the functions read, and their batch axes.
        programs: The traced functions, by their names in `Model.programs`.
        saved: The pytree structure of what is saved.
        argument_count: How many of `params` come from args. The functions close over the rest.
    """

    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    y0: list[Any]
    y0_axes: list[Any]
    params: list[Any]
    param_axes: list[Any]
    programs: dict[str, Any]
    saved: Any
    argument_count: int


class WithExtras(NamedTuple):
    """A function of (t, y, args, extras), whose extras the solver provides.

    Attributes:
        function: The function.
        shapes: Gives those of the extras, from those of t and of y's leaves, and the programs that
            have been traced before this one.
    """

    function: Callable[..., Any]
    shapes: Callable[..., Any]


def trace_model(
    f: Any, others: dict[str, Any], y0: Any, args: Any, axes: Axes, batched: bool
) -> TracedModel:
    """Trace the functions, under each reading of ambiguous arguments until one works.

    A list of numbers is a pytree if f treats it as one, and else an array. Python integers in args
    are traced, so that new values need no compiling, unless f needs them for a shape or a branch.
    """
    states = [state.with_arrays(y0)]
    if not batched and structure_of(states[0]) != structure_of(y0):
        states.insert(0, y0)
    if axes.args is not None and state.is_number_list(args) and isinstance(axes.args, int):
        args = state.as_array(args)
    forms, main = readings_of_args(args, axes.args)
    errors: dict[int, Exception] = {}
    for number, build in enumerate(forms):
        try:
            form = build()
        except TypeError as error:  # Columns of dates and of numbers make no matrix.
            errors[number] = error
            continue
        for y, kinds in itertools.product(states, _traced_numbers(form)):
            try:
                model = _traced_model(f, others, y, Arguments.of(form, kinds), axes)
            except Exception as error:  # A wrong reading can fail in any way in the user's code.
                errors[number] = error
            else:
                warn_of_labels(form)
                return model
    raise errors[main]


def _traced_numbers(args: Any) -> list[tuple[type, ...]]:
    has_integers = any(type(leaf) is int for leaf in jax.tree.leaves(args))
    return [(float, complex, int), (float, complex)] if has_integers else [(float, complex, int)]


def _traced_model(
    f: Any, others: dict[str, Any], y0: Any, args: Arguments, axes: Axes
) -> TracedModel:
    leaves, structure = jax.tree.leaves(y0), structure_of(y0)
    dtypes = state.state_dtypes(leaves)
    y0_axes = leaf_axes("y0", axes.y0, y0)
    shapes = [
        jax.ShapeDtypeStruct(shape_of(leaf, axis).shape, dtype)
        for leaf, axis, dtype in zip(leaves, y0_axes, dtypes)
    ]
    if not sum(math.prod(shape.shape) for shape in shapes):
        raise ValueError("y0 is empty. Give at least one number.")
    args_axes = leaf_axes("args", axes.args, args.rebuilt(args.arrays))
    params, param_axes = args.arrays, [args_axes[i] for i in args.dynamic]
    t = jax.ShapeDtypeStruct((), time_dtype(shapes))
    inputs = (t, structure.unflatten(shapes), list(map(shape_of, params, param_axes)))
    conformers: dict[str, Any] = {
        "f": state.conform_slope,
        "event": state.conform_event_values,
        "save_fn": state.conform_saved,
        "reset": state.conform_resets,
        "impulse": state.conform_impulse,
    }
    programs: dict[str, Any] = {}
    saved = structure
    for name, function in ({"f": f} | others).items():
        if function is not None or name == "f":
            given, conform = inputs, conformers[name]
            if isinstance(function, WithExtras):
                given = (t, (inputs[1], function.shapes(t, shapes, programs)), inputs[2])
                function, conform = _on_pair(function.function, conform)
            traced: Traced = trace(function, conform, given, args, name)
            own = range(len(params), len(params) + len(traced.closed))
            programs[name] = traced.rebuilt.program((*range(len(args.dynamic)), *own))
            params, param_axes = params + traced.closed, param_axes + [None] * len(own)
            saved = traced.structure if name == "save_fn" else saved
    return TracedModel(
        structure, shapes, leaves, y0_axes, params, param_axes, programs, saved, len(args.dynamic)
    )


def _on_pair(function: Any, conform: Any) -> tuple[Any, Any]:
    """A function and the check of its result, for the pair of y and the extras in place of y."""
    return (
        lambda t, pair, args: function(t, pair[0], args, pair[1]),
        lambda result, pair: conform(result, pair[0]),
    )


def per_component(
    name: str, value: Any, axis: Any, model: TracedModel
) -> tuple[list[Any], list[Any]]:
    """A value and an axis for each leaf of y, checked to broadcast to the leaf."""
    one_for_all = axis is not None and state.is_array(value)
    count = model.structure.num_leaves
    leaves = [value] * count if one_for_all else state.like_state(name, value, model.structure)
    axes = leaf_axes(name, axis, model.structure.unflatten(leaves))
    for leaf, axis, like in zip(leaves, axes, model.shapes):
        shape = shape_of(leaf, axis).shape
        if len(shape) > like.ndim or any(
            a not in (1, b) for a, b in zip(shape[::-1], like.shape[::-1])
        ):
            raise ValueError(
                f"{name} has shape {shape} where y0 has shape {like.shape}. Give one number, or "
                "one for each component."
            )
    return leaves, axes
