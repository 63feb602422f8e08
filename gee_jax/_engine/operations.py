"""A solve and its derivatives of any order, as functions of flat lists of arrays.

Each operation has `run`, and `pull` for its vector-Jacobian product. Both are plain loops that JAX
can differentiate forwards, and since second derivatives are symmetric, that is enough to give each
derivative a `run` and a `pull` of its own.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._engine.forward import forward
from gee_jax._engine.plan import Arrays, Plan, Report, blank_outputs
from gee_jax._engine.pullback import pullback
from gee_jax._engine.tuning import Target
from gee_jax._pytrees import structure_of

Shape = jax.ShapeDtypeStruct


def size_of(arrays: Sequence[Any]) -> int:
    """The number of trajectories, for which the first input always has a row each."""
    return arrays[0].shape[0]


def summed_to(array: jax.Array, rows: int, axis: int = 0) -> jax.Array:
    """The cotangent of an input with this many rows: a shared input collects all."""
    return array if array.shape[axis] == rows else array.sum(axis=axis, keepdims=True)


def _replaced(x: Arrays, positions: Sequence[int], values: Sequence[Any]) -> Arrays:
    changes = dict(zip(positions, values))
    return [changes.get(i, array) for i, array in enumerate(x)]


def _tangent(function: Callable[[Arrays], Arrays], x: Arrays, at: Sequence[int], v: Any) -> Arrays:
    """The derivative of `function` along `v`, which perturbs the inputs `at`."""
    chosen = [
        jnp.broadcast_to(x[i], jnp.broadcast_shapes(x[i].shape, t.shape)) for i, t in zip(at, v)
    ]
    v = [jnp.broadcast_to(t, a.shape) for t, a in zip(v, chosen)]
    return jax.jvp(lambda *new: function(_replaced(x, at, new)), chosen, v)[1]


class Operation:
    """Inputs have a row for each trajectory, or one row for all."""

    plan: Plan

    def shapes(self, x: Sequence[Any]) -> list[Shape]:
        """The outputs' shapes."""
        raise NotImplementedError

    def mirrors(self) -> Sequence[int] | None:
        """For outputs that are cotangents, the input that each belongs to."""
        return None

    def differentiable(self, x: Sequence[Any]) -> int:
        """How many of the outputs, from the first, have derivatives."""
        return len(self.shapes(x))

    def run(self, x: Arrays, target: Target) -> Arrays:
        """The outputs."""
        raise NotImplementedError

    def pull(self, x: Arrays, cotangents: Arrays, at: Sequence[int], target: Target) -> Arrays:
        """The cotangents of the inputs `at`."""
        raise NotImplementedError

    def frozen(self, x: Arrays, outputs: Arrays) -> tuple["Operation", Arrays, list[int | None]]:
        """The operation to differentiate, its inputs, and which input of this one each is."""
        return self, x, list(range(len(x)))


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """The solve itself. `structure` is that of its `Inputs`."""

    plan: Plan
    structure: Any = dataclasses.field(repr=False)

    def _outputs(self, x: Sequence[Any]) -> Any:
        return jax.eval_shape(partial(blank_outputs, self.plan, size_of(x)))

    def shapes(self, x: Sequence[Any]) -> list[Shape]:
        return jax.tree.leaves(self._outputs(x))

    def differentiable(self, x: Sequence[Any]) -> int:
        return len(self.shapes(x)) - len(Report._fields)

    def run(self, x: Arrays, target: Target) -> Arrays:
        return jax.tree.leaves(forward(self.plan, self.structure.unflatten(x), size_of(x), target))

    def pull(self, x: Arrays, cotangents: Arrays, at: Sequence[int], target: Target) -> Arrays:
        wanted = self.structure.unflatten([i in at for i in range(len(x))])
        cotangents = [jnp.broadcast_to(c, s.shape) for c, s in zip(cotangents, self.shapes(x))]
        end, records = structure_of(self._outputs(x)[:2]).unflatten(cotangents)
        inputs = self.structure.unflatten(x)
        return jax.tree.leaves(pullback(self.plan, inputs, wanted, end, records, target))

    def frozen(self, x: Arrays, outputs: Arrays) -> tuple[Operation, Arrays, list[int | None]]:
        """The last pass alone, on the same steps if the outputs are tied to them."""
        plan = self.plan
        _, records, report = structure_of(self._outputs(x)).unflatten(
            jax.lax.stop_gradient(list(outputs))
        )
        inputs = self.structure.unflatten(range(len(x)))._replace(effort=report.last_attempts)
        if plan.control == "global":
            plan = dataclasses.replace(plan, control="local")
            control = inputs.setting.control._replace(scale=report.scale, dt_max=report.dt_max)
            inputs = inputs._replace(setting=inputs.setting._replace(control=control))
        if plan.adaptive and records.steps:
            inputs = inputs._replace(tables=inputs.tables._replace(script=records.steps.time))
        leaves, structure = jax.tree.flatten(inputs)
        origins = [leaf if isinstance(leaf, int) else None for leaf in leaves]
        x = [x[leaf] if isinstance(leaf, int) else leaf for leaf in leaves]
        return Solve(plan, structure), x, origins


@dataclasses.dataclass(frozen=True)
class _Derivative(Operation):
    """A derivative of `base` by its inputs `at`. The first `count` inputs are those of `base`."""

    base: Operation
    count: int
    at: tuple[int, ...]

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        return self.base.plan

    def _push(self, x: Arrays, v: Arrays, target: Target) -> Arrays:
        outputs, target = self.base.differentiable(x), target._replace(differentiated=True)
        return _tangent(lambda x: self.base.run(x, target)[:outputs], x, self.at, v)

    def _second(self, x: Arrays, v: Arrays, w: Arrays, at: Sequence[int], target: Target) -> Arrays:
        """The gradient of w·J(x)·v by those of the base's inputs that are `at`."""
        own, target = [i for i in at if i < self.count], target._replace(differentiated=True)
        return _tangent(lambda x: self.base.pull(x, w, own, target), x, self.at, v) if own else []


class Push(_Derivative):
    """The Jacobian times the tangents that follow the base's inputs."""

    def shapes(self, x: Sequence[Any]) -> list[Shape]:
        own = x[: self.count]
        return self.base.shapes(own)[: self.base.differentiable(own)]

    def mirrors(self) -> Sequence[int] | None:
        return self.base.mirrors()

    def run(self, x: Arrays, target: Target) -> Arrays:
        return self._push(x[: self.count], x[self.count :], target)

    def pull(self, x: Arrays, cotangents: Arrays, at: Sequence[int], target: Target) -> Arrays:
        own, v = x[: self.count], x[self.count :]
        linear = [self.at[i - self.count] for i in at if i >= self.count]
        first = self.base.pull(own, cotangents, linear, target) if linear else []
        return self._second(own, v, cotangents, at, target) + first


class Pull(_Derivative):
    """The transposed Jacobian times the cotangents that follow the base's inputs."""

    def shapes(self, x: Sequence[Any]) -> list[Shape]:
        return [Shape(x[i].shape, x[i].dtype) for i in self.at]

    def mirrors(self) -> Sequence[int]:
        return self.at

    def run(self, x: Arrays, target: Target) -> Arrays:
        results = self.base.pull(x[: self.count], x[self.count :], self.at, target)
        return [summed_to(result, len(x[i])) for result, i in zip(results, self.at)]

    def pull(self, x: Arrays, cotangents: Arrays, at: Sequence[int], target: Target) -> Arrays:
        own, w = x[: self.count], x[self.count :]
        linear = [i in at for i in range(self.count, len(x))]
        first = list(compress(self._push(own, cotangents, target), linear)) if any(linear) else []
        return self._second(own, cotangents, w, at, target) + first
