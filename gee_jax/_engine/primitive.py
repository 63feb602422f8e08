"""The solver as one JAX primitive.

JAX cannot differentiate a loop of unknown length in reverse, and `vmap` of a loop makes each
trajectory wait for the slowest. As a primitive, the solver answers for itself: `vmap` adds lanes,
derivatives are further operations, and the loops are laid out only once the platform is known.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from gee_jax._engine.operations import Operation, Pull, Push, Solve, size_of, summed_to
from gee_jax._engine.plan import Arrays, Inputs, Outputs, Plan, blank_outputs
from gee_jax._engine.tuning import Target
from gee_jax._pytrees import structure_of

_primitive = core.Primitive("gee_solve")
_primitive.multiple_results = True


def integrate(plan: Plan, inputs: Inputs) -> Outputs:
    """Solve one trajectory. Its inputs and outputs lack the axis of trajectories."""
    leaves, structure = jax.tree.flatten(inputs)
    outputs = _bind(Solve(plan, structure), [jnp.asarray(leaf)[None] for leaf in leaves])
    shapes = jax.eval_shape(partial(blank_outputs, plan, 1))
    return structure_of(shapes).unflatten([leaf.squeeze(0) for leaf in outputs])


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _bind(operation: Operation, x: Sequence[Any]) -> Arrays:
    # Inside shard_map, all inputs must vary over the same devices, as all outputs do.
    axes = frozenset().union(*map(_varying, x))
    x = [
        jax.lax.pcast(a, tuple(missing), to="varying") if (missing := axes - _varying(a)) else a
        for a in x
    ]
    return _primitive.bind(*x, operation=operation)


def _abstract(*x: Any, operation: Operation) -> tuple[list[Any], Any]:
    plan = operation.plan
    effects = [program.jaxpr.effects for program in (plan.f, plan.event, plan.save_fn) if program]
    whole = x[0].sharding.update(spec=jax.P())
    avals = [
        x[0].update(shape=shape.shape, dtype=shape.dtype, weak_type=False, sharding=whole)
        for shape in operation.shapes(x)
    ]
    return avals, frozenset().union(*effects)


@cache
def _compiled() -> Any:
    return jax.jit(lambda operation, *x: _primitive.bind(*x, operation=operation), static_argnums=0)


def _evaluate(*x: Any, operation: Operation) -> Arrays:
    with jax.disable_jit(False):
        return _compiled()(operation, *x)


def _lower(target: Target, context: Any, *x: Any, operation: Operation) -> Any:
    def run(*x: Any) -> Arrays:
        # The engine's own promotions are deliberate; the user's functions are already traced.
        with jax.numpy_dtype_promotion("standard"):
            return operation.run(list(x), target)

    def local(avals: Sequence[Any]) -> list[Any]:
        """The loops never communicate, so they need not track which values vary over devices."""
        return [a.update(manual_axis_type=type(a.manual_axis_type)()) for a in avals]

    context = context.replace(avals_in=local(context.avals_in), avals_out=local(context.avals_out))
    return mlir.lower_fun(run, multiple_results=True)(context, *x)


def _jvp(x: Sequence[Any], tangents: Sequence[Any], *, operation: Operation) -> tuple[Arrays, Any]:
    outputs = _bind(operation, x)
    base, x, origins = operation.frozen(list(x), outputs)
    v = {
        i: tangents[origin]
        for i, origin in enumerate(origins)
        if origin is not None
        and not isinstance(tangents[origin], ad.Zero)
        and jnp.issubdtype(x[i].dtype, jnp.inexact)
    }
    pushed = _bind(Push(base, len(x), tuple(v)), [*x, *v.values()]) if v else []
    rest = [ad.Zero(jax.typeof(out).to_tangent_aval()) for out in outputs[len(pushed) :]]
    return outputs, [*pushed, *rest]


def _transpose(cotangents: Sequence[Any], *x: Any, operation: Push | Pull) -> list[Any]:
    own, linear = list(x[: operation.count]), x[operation.count :]
    opposite = (Pull if isinstance(operation, Push) else Push)(
        operation.base, operation.count, operation.at
    )
    # A tangent of its own for each trajectory needs a cotangent for each.
    if isinstance(operation, Push):
        for i, tangent in zip(operation.at, linear):
            if ad.is_undefined_primal(tangent) and tangent.aval.shape[0] > len(own[i]):
                own[i] = jnp.broadcast_to(own[i], tangent.aval.shape)
    results = _bind(opposite, [*own, *map(ad.instantiate_zeros, cotangents)])
    return [None] * len(own) + [
        summed_to(result, a.aval.shape[0]) if ad.is_undefined_primal(a) else None
        for result, a in zip(results, linear)
    ]


def _batch(x: Sequence[Any], axes: Sequence[Any], *, operation: Operation) -> tuple[Arrays, Any]:
    x = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(x, axes)]
    mapped = [axis is not None for axis in axes]
    run: Any = partial(_with_more_lanes, operation, mapped.index(True))
    shardings = [jax.typeof(a).sharding for a in x]
    if split := next((s for s in shardings if any(s.spec[:1])), None):
        # The batch is sharded explicitly, so each device solves its own share.
        share = jax.P(split.spec[0])
        specs = [share if flag else jax.P() for flag in mapped]
        x = [jax.sharding.reshard(a, split.update(spec=spec)) for a, spec in zip(x, specs)]
        run = jax.shard_map(run, mesh=split.mesh, in_specs=(specs,), out_specs=share)
    outputs = run(x)
    return outputs, [0] * len(outputs)


def _with_more_lanes(operation: Operation, mapped: int, x: Arrays) -> Arrays:
    """The operation on several copies of its batch. Input number `mapped` has them all."""
    copies = len(x[mapped])
    single = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in x]
    size, mirrors = size_of(single), operation.mirrors() or ()
    shapes = operation.shapes(single)
    if not copies:
        return [jnp.zeros((0, *s.shape), s.dtype) for s in shapes]

    def merged(i: int, a: jax.Array) -> jax.Array:
        if a.shape[:2] == (1, 1) and i not in mirrors and i:
            return a[0]
        rest = a.shape[2:]
        return jnp.broadcast_to(a, (copies, size, *rest)).reshape(copies * size, *rest)

    outputs = _bind(operation, [merged(i, a) for i, a in enumerate(x)])
    return [
        summed_to(out.reshape(copies, size, *out.shape[1:]), shape.shape[0], axis=1)
        for out, shape in zip(outputs, shapes)
    ]


_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_primitive, partial(_lower, Target(cpu=True)), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, Target(cpu=False)))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
