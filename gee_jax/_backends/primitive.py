"""The solver as one JAX primitive.

JAX cannot differentiate a loop of unknown length in reverse, and `vmap` of a loop makes each
trajectory wait for the slowest. As a primitive, the solver answers for itself: `vmap` adds lanes,
derivatives are further operations, and the back end is chosen only once the platform is known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from gee_jax._arrays import Arrays, zeros_like
from gee_jax._backends import interruption
from gee_jax._backends.choice import Backend, compacts, refusal, warn_of_doubles, xla_is_faster
from gee_jax._backends.compiled import jit_for
from gee_jax._backends.kernel import launch
from gee_jax._backends.kernel.gpu import launch as gpu_launch
from gee_jax._backends.kernel.unsupported import Unsupported, warn_if_broken
from gee_jax._backends.xla import batch, compaction, layout
from gee_jax._backends.xla.tile import Tile
from gee_jax._pytrees import structure_of
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.derivatives.operations import (
    Operation,
    Pull,
    Push,
    Shaped,
    Solve,
    size_of,
    summed_to,
)
from gee_jax._solver.output.results import Outputs, output_shapes
from gee_jax._solver.plan import Plan
from gee_jax._status import Code

_primitive = core.Primitive("gee_solve")
_primitive.multiple_results = True


def integrate(plan: Plan, problem: Problem[Any], backend: Backend) -> Outputs:
    """Solve one trajectory."""
    leaves, structure = jax.tree.flatten(problem)
    rows = [jax.lax.expand_dims(leaf, [0]) for leaf in leaves]
    if plan.model.writes_refs:
        # A primitive of ours cannot take refs, so JAX sees the loops themselves.
        outputs = _in_tiles(Solve(plan, structure), True, True, None, rows)
    else:
        outputs = _bind(Solve(plan, structure), backend, rows)
    return structure_of(output_shapes(plan)).unflatten([jax.lax.squeeze(a, [0]) for a in outputs])


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _bind(operation: Operation, backend: Backend, x: Sequence[Any]) -> Arrays:
    # Inside shard_map, all inputs must vary over the same devices, as all outputs do.
    axes = frozenset().union(*map(_varying, x))
    x = [
        jax.lax.pcast(a, tuple(missing), to="varying") if (missing := axes - _varying(a)) else a
        for a in x
    ]
    return _primitive.bind(*x, operation=operation, backend=backend)


def _abstract(*x: Any, operation: Operation, backend: Backend) -> tuple[list[Any], Any]:
    effects = [program.jaxpr.effects for program in operation.plan.model.programs.values()]
    whole = x[0].sharding.update(spec=jax.P())
    avals = [
        x[0].update(shape=shape.shape, dtype=shape.dtype, weak_type=False, sharding=whole)
        for shape in operation.shapes(x)
    ]
    # Refs that a function makes for itself are no concern of the program around the solve.
    outward = (e for each in effects for e in each if "InternalMutable" not in type(e).__name__)
    return avals, frozenset(outward)


def _bound(params: tuple[Operation, Backend], *x: Any) -> Arrays:
    return _primitive.bind(*x, operation=params[0], backend=params[1])


def _compacting_tile(operation: Operation, backend: Backend, x: Shaped) -> Tile | None:
    if not (isinstance(operation, Solve) and compacts(operation.plan, backend, x)):
        return None
    tile = layout.tile_for(operation, x, False, None, False)
    return tile if isinstance(tile, Tile) else None


def _evaluate(*x: Any, operation: Operation, backend: Backend) -> Arrays:
    # Under `jax_debug_nans`, JAX comes here to find where a NaN was made. Padding is not the place.
    with jax.disable_jit(False), jax.debug_nans(False):
        tile = _compacting_tile(operation, backend, x)
        results = (
            compaction.solve(operation, list(x), tile)  # type: ignore[arg-type]
            if tile
            else jit_for(_bound, (operation, backend))(*x)
        )
    if jax.debug_nans.value and isinstance(operation, Solve):
        end, _, report = structure_of(output_shapes(operation.plan)).unflatten(results)
        for row in np.flatnonzero(np.asarray(report.code) == Code.NOT_FINITE)[:1]:
            raise FloatingPointError(
                f"f gave NaN or infinity in trajectory {row}, {np.asarray(end.time)[row]} after t0."
            )
    return results


def _in_tiles(
    operation: Operation, cpu: bool, ordered: bool, checked: interruption.Check | None, x: Arrays
) -> Arrays:
    # The solver's own promotions are deliberate, and the user's functions are already traced.
    with jax.numpy_dtype_promotion("standard"):
        return batch.run(operation, x, layout.tile_for(operation, x, cpu, checked, ordered))


def _kernel(
    operation: Operation, backend: Backend, x: Shaped, platform: str, exported: bool
) -> Callable[[Arrays], Arrays]:
    if exported:
        raise Unsupported("jax.export")
    if platform == "cpu":
        return launch.prepare(operation, x)
    if platform == "cuda" and backend == "kernel":
        return gpu_launch.prepare(operation, x)
    raise Unsupported("a device other than the CPU or an NVIDIA GPU")


def _implementation(
    operation: Operation, backend: Backend, x: Shaped, platform: str, exported: bool, ordered: bool
) -> Callable[[Arrays], Arrays]:
    if backend == "kernel" or (backend == "auto" and not xla_is_faster(operation, x)):
        try:
            return _kernel(operation, backend, x, platform, exported)
        except Unsupported as obstacle:
            if backend == "kernel":
                raise refusal(obstacle) from obstacle.__cause__
            warn_if_broken(obstacle)

    if platform == "tpu":
        warn_of_doubles(operation.plan)
    in_tiles = partial(_in_tiles, operation, platform == "cpu", ordered)
    if exported or platform != "cpu":
        return partial(in_tiles, None)
    return partial(interruption.interruptible, in_tiles)


def _if_wanted(operation: Operation, run: Callable[[Arrays], Arrays], x: Arrays) -> Arrays:
    """Zeros at once, if every trajectory has a fault."""
    shapes = operation.shapes(x)
    return jax.lax.cond((x[0] == 0).any(), lambda: run(x), lambda: zeros_like(shapes))


def _lower(platform: str, context: Any, *x: Any, operation: Operation, backend: Backend) -> Any:
    def local(avals: Sequence[Any]) -> list[Any]:
        """The loops never communicate, so they need not track which values vary over devices."""
        return [a.update(manual_axis_type=type(a.manual_axis_type)()) for a in avals]

    inner = context.replace(avals_in=local(context.avals_in), avals_out=local(context.avals_out))
    exported = context.module_context.lowering_parameters.for_export
    run = _implementation(
        operation, backend, inner.avals_in, platform, exported, bool(inner.tokens_in)
    )
    if operation.plan.stands_by:
        run = partial(_if_wanted, operation, run)
    results = mlir.lower_fun(lambda *x: run(list(x)), multiple_results=True)(inner, *x)
    context.set_tokens_out(inner.tokens_out)
    return results


def _jvp(
    x: Sequence[Any], tangents: Sequence[Any], *, operation: Operation, backend: Backend
) -> tuple[Arrays, Any]:
    perturbed = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    outputs, base, x, origins = operation.frozen(
        list(x), perturbed, lambda other, inputs: _bind(other, backend, inputs)
    )
    v = {
        i: tangents[origin]
        for i, origin in enumerate(origins)
        if origin is not None
        and not isinstance(tangents[origin], ad.Zero)
        and jnp.issubdtype(x[i].dtype, jnp.inexact)
    }
    pushed = _bind(Push(base, len(x), tuple(v)), backend, [*x, *v.values()]) if v else []
    rest = [ad.Zero(jax.typeof(out).to_tangent_aval()) for out in outputs[len(pushed) :]]
    return outputs, [*pushed, *rest]


def _transpose(
    cotangents: Sequence[Any], *x: Any, operation: Push | Pull, backend: Backend
) -> list[Any]:
    own, linear = list(x[: operation.count]), x[operation.count :]
    opposite = operation.transposed([not isinstance(each, ad.Zero) for each in cotangents])
    # A tangent of its own for each trajectory needs a cotangent for each.
    if isinstance(operation, Push):
        for i, tangent in zip(operation.at, linear):
            if ad.is_undefined_primal(tangent) and tangent.aval.shape[0] > len(own[i]):
                own[i] = jnp.broadcast_to(own[i], tangent.aval.shape)
    results = _bind(opposite, backend, [*own, *map(ad.instantiate_zeros, cotangents)])
    return [None] * len(own) + [
        summed_to(result, a.aval.shape[0]) if ad.is_undefined_primal(a) else None
        for result, a in zip(results, linear)
    ]


def _batch(
    x: Sequence[Any], axes: Sequence[Any], *, operation: Operation, backend: Backend
) -> tuple[Arrays, Any]:
    x = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(x, axes)]
    mapped = [axis is not None for axis in axes]
    run: Any = partial(_with_more_lanes, operation, backend, mapped.index(True))
    shardings = [jax.typeof(a).sharding for a in x]
    if split := next((s for s in shardings if any(s.spec[:1])), None):
        # The batch is sharded explicitly, so each device solves its own share.
        share = jax.P(split.spec[0])
        specs = [share if flag else jax.P() for flag in mapped]
        x = [jax.sharding.reshard(a, split.update(spec=spec)) for a, spec in zip(x, specs)]
        run = jax.shard_map(run, mesh=split.mesh, in_specs=(specs,), out_specs=share)
    outputs = run(x)
    return outputs, [0] * len(outputs)


def _with_more_lanes(operation: Operation, backend: Backend, mapped: int, x: Arrays) -> Arrays:
    """The operation on several copies of its batch. Input number `mapped` has them all."""
    copies = len(x[mapped])
    single = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in x]
    size, cotangent_of = size_of(single), operation.cotangent_of()
    shapes = operation.shapes(single)
    if not copies:
        return [jnp.zeros((0, *s.shape), s.dtype) for s in shapes]

    def merged(i: int, a: jax.Array) -> jax.Array:
        if a.shape[:2] == (1, 1) and i not in cotangent_of and i:
            return a[0]
        rest = a.shape[2:]
        return jnp.broadcast_to(a, (copies, size, *rest)).reshape(copies * size, *rest)

    outputs = _bind(operation, backend, [merged(i, a) for i, a in enumerate(x)])
    return [
        summed_to(out.reshape(copies, size, *out.shape[1:]), shape.shape[0], axis=1)
        for out, shape in zip(outputs, shapes)
    ]


_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(_abstract)
for _platform in ("cpu", "cuda", "tpu"):
    mlir.register_lowering(_primitive, partial(_lower, _platform), platform=_platform)
mlir.register_lowering(_primitive, partial(_lower, "other"))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
