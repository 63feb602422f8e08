"""A solve and its derivatives of any order, as functions of flat lists of arrays.

Each operation has `run`, and `pull` for its vector-Jacobian product. Both are plain loops that JAX
can differentiate forwards, and since second derivatives are symmetric, that is enough to give each
derivative a `run` and a `pull` of its own.

For a whole batch, each array has a row for each trajectory, or one row that all share. `run` and
`pull` take the values of the lanes, as a back end holds them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array, Arrays, Shape
from gee_jax._pytrees import structure_of
from gee_jax._solver.core.lanes import Lanes
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.derivatives import repetition
from gee_jax._solver.derivatives.pullback import pullback
from gee_jax._solver.output.results import output_shapes
from gee_jax._solver.plan import Plan, Solver
from gee_jax._solver.solve import solve
from gee_jax._solver.steppers.rosenbrock import RosenbrockPair

Shaped = Sequence[Array | Shape]


def size_of(x: Shaped) -> int:
    """The number of trajectories. The first input, the fault, always has a row for each."""
    return x[0].shape[0]


def one_row(x: Shaped) -> tuple[Shape, ...]:
    """The shapes of one trajectory's row of each array."""
    return tuple(Shape(a.shape[1:], a.dtype, weak_type=a.weak_type) for a in x)  # type: ignore[union-attr]


def summed_to(array: Array, rows: int, axis: int = 0) -> Array:
    """The cotangent of an input with this many rows: a shared input collects all."""
    return array if array.shape[axis] == rows else array.sum(axis=axis, keepdims=True)


def _replaced(x: Arrays, positions: Sequence[int], values: Sequence[Array]) -> Arrays:
    changes = dict(zip(positions, values))
    return [changes.get(i, array) for i, array in enumerate(x)]


def _tangent(
    function: Callable[[Arrays], Arrays], x: Arrays, at: Sequence[int], v: Arrays
) -> Arrays:
    """The derivative of `function` along `v`, which perturbs the inputs `at`."""
    chosen = [
        jnp.broadcast_to(x[i], jnp.broadcast_shapes(x[i].shape, t.shape)) for i, t in zip(at, v)
    ]
    v = [jnp.broadcast_to(t, a.shape) for t, a in zip(v, chosen)]
    return jax.jvp(lambda *new: function(_replaced(x, at, new)), chosen, v)[1]


class Frozen(NamedTuple):
    """An operation's outputs, and what to differentiate in its place.

    Attributes:
        outputs: The outputs of the original operation.
        operation, inputs: An operation that makes no further decisions, and its inputs.
        origins: For each of those inputs, its position among the original ones, if it has one.
    """

    outputs: Arrays
    operation: "Operation"
    inputs: Arrays
    origins: list[int | None]


Bind = Callable[["Operation", Arrays], Arrays]


class Operation:
    """A function of a batch's arrays. The first of them are those of a `Problem`."""

    plan: Plan

    def problem(self, x: Sequence[Any]) -> Problem[Any]:
        """The `Problem` that the first of the inputs make up."""
        raise NotImplementedError

    def shapes(self, x: Shaped) -> list[Shape]:
        """The outputs' shapes, for a whole batch."""
        raise NotImplementedError

    def cotangent_of(self) -> Sequence[int]:
        """If the outputs are cotangents, the position of the input that each belongs to."""
        return ()

    def differentiable(self) -> int:
        """How many of the outputs, from the first, have derivatives."""
        raise NotImplementedError

    def run(self, lanes: Lanes, x: Arrays) -> Arrays:
        """The outputs. Cotangents may be summed over the lanes, or not yet."""
        raise NotImplementedError

    def pull(self, lanes: Lanes, x: Arrays, cotangents: Arrays, at: Sequence[int]) -> Arrays:
        """The cotangents of the inputs `at`."""
        raise NotImplementedError

    def frozen(self, x: Arrays, perturbed: Sequence[bool], bind: Bind) -> Frozen:
        """Prepare a whole batch for a derivative by the `perturbed` inputs.

        `bind` runs an operation on a back end.
        """
        raise NotImplementedError

    def with_plan(self, plan: Plan) -> "Operation":
        """The same operation on a solve with this plan."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Solve(Operation):
    """The solve itself. `structure` is that of its `Problem`."""

    plan: Plan
    structure: Any = dataclasses.field(repr=False)

    def problem(self, x: Sequence[Any]) -> Problem[Any]:
        return self.structure.unflatten(x)

    def with_plan(self, plan: Plan) -> Operation:
        return dataclasses.replace(self, plan=plan)

    def shapes(self, x: Shaped) -> list[Shape]:
        leaves = jax.tree.leaves(output_shapes(self.plan))
        return [Shape((size_of(x), *leaf.shape), leaf.dtype) for leaf in leaves]

    def differentiable(self) -> int:
        return len(jax.tree.leaves(output_shapes(self.plan)[:2]))

    def run(self, lanes: Lanes, x: Arrays) -> Arrays:
        problem = self.problem(x)
        end, records, report = solve(Solver(self.plan, lanes), problem)
        if repetition.has_own_steps(problem):
            ended = (end.time >= problem.span) | (report.event >= 0)
            end, records = lanes.map(repetition.nan_unless_ended)(problem, ended, (end, records))
        return jax.tree.leaves((end, records, report))

    def pull(self, lanes: Lanes, x: Arrays, cotangents: Arrays, at: Sequence[int]) -> Arrays:
        wanted = self.problem([i in at for i in range(len(x))])
        end, records = structure_of(output_shapes(self.plan)[:2]).unflatten(cotangents)
        found = pullback(Solver(self.plan, lanes), self.problem(x), wanted, end, records)
        return jax.tree.leaves(found)

    def frozen(self, x: Arrays, perturbed: Sequence[bool], bind: Bind) -> Frozen:
        """A solve is differentiated by repeating its last pass; see `repetition.py`."""
        given, wanted = self.problem(x), self.problem(perturbed)
        base = repetition.with_moving_switches(self.plan, wanted)
        probed = repetition.with_probe(base, given, wanted)
        plan, problem = repetition.first_solve(base, given, probed, wanted)
        leaves, structure = jax.tree.flatten(problem)
        outputs = structure_of(output_shapes(plan)).unflatten(bind(Solve(plan, structure), leaves))
        plan, problem = repetition.second_solve(base, probed, jax.lax.stop_gradient(outputs))
        if not self.plan.saving.settings:
            outputs = outputs._replace(report=outputs.report._replace(settings=None))
        inputs, structure = jax.tree.flatten(problem)
        # An array that is several inputs at once has the same tangent in each.
        places = {id(array): i for i, array in enumerate(x)}
        origins = [places.get(id(array)) for array in inputs]
        return Frozen(jax.tree.leaves(outputs), Solve(plan, structure), inputs, origins)


@dataclasses.dataclass(frozen=True)
class _Derivative(Operation):
    """A derivative of `base` by its inputs `at`. The first `count` inputs are those of `base`."""

    base: Operation
    count: int
    at: tuple[int, ...]

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        return self.base.plan

    def problem(self, x: Sequence[Any]) -> Problem[Any]:
        return self.base.problem(x[: self.count])

    def with_plan(self, plan: Plan) -> Operation:
        return dataclasses.replace(self, base=self.base.with_plan(plan))

    def frozen(self, x: Arrays, perturbed: Sequence[bool], bind: Bind) -> Frozen:
        """A further derivative may move switches that the others did not, or need finer steps."""
        plan = repetition.with_moving_switches(self.plan, self.problem(perturbed))
        inputs = [
            *jax.tree.leaves(repetition.for_curvature(plan, self.problem(x))),
            *x[self.count :],
        ]
        return Frozen(bind(self, x), self.with_plan(plan), inputs, list(range(len(x))))

    def _push(self, lanes: Lanes, x: Arrays, v: Arrays) -> Arrays:
        outputs = self.base.differentiable()
        return _tangent(lambda x: self.base.run(lanes, x)[:outputs], x, self.at, v)

    def _second(self, lanes: Lanes, x: Arrays, v: Arrays, w: Arrays, at: Sequence[int]) -> Arrays:
        """The gradient of w·J(x)·v by those of the base's inputs that are `at`."""
        own = [i for i in at if i < self.count]
        return _tangent(lambda x: self.base.pull(lanes, x, w, own), x, self.at, v) if own else []


def _reaches_errors(plan: Plan, nonzero: Sequence[bool]) -> bool:
    """Whether any of the marked outputs of a solve without events holds an ε."""
    end, (times, steps, _) = structure_of(output_shapes(plan)[:2]).unflatten(nonzero)
    samples = [end.sample, times, steps and steps.sample]
    return any(jax.tree.leaves([[x.errors for x in samples if x], steps and steps.piece]))


class Push(_Derivative):
    """The Jacobian times the tangents that follow the base's inputs."""

    def transposed(self, nonzero: Sequence[bool]) -> "Pull":
        """The transposed operation, for cotangents of which only these may be other than zero."""
        base, stepper, model = self.base, self.plan.stepper, self.plan.model
        # An event is located with ε's help, and algebraic variables are found along with theirs.
        is_plain = isinstance(base, Solve) and not (model.events or model.has_mass)
        if (
            is_plain
            and isinstance(stepper, RosenbrockPair)
            and not _reaches_errors(self.plan, nonzero)
        ):
            for_y = dataclasses.replace(stepper, takes_halves=False)
            base = base.with_plan(dataclasses.replace(self.plan, stepper_for_y=for_y))
        return Pull(base, self.count, self.at)

    def shapes(self, x: Shaped) -> list[Shape]:
        return self.base.shapes(x[: self.count])[: self.differentiable()]

    def cotangent_of(self) -> Sequence[int]:
        return self.base.cotangent_of()

    def differentiable(self) -> int:
        return self.base.differentiable()

    def run(self, lanes: Lanes, x: Arrays) -> Arrays:
        return self._push(lanes, x[: self.count], x[self.count :])

    def pull(self, lanes: Lanes, x: Arrays, cotangents: Arrays, at: Sequence[int]) -> Arrays:
        own, v = x[: self.count], x[self.count :]
        linear = [self.at[i - self.count] for i in at if i >= self.count]
        first = self.base.pull(lanes, own, cotangents, linear) if linear else []
        return self._second(lanes, own, v, cotangents, at) + first


class Pull(_Derivative):
    """The transposed Jacobian times the cotangents that follow the base's inputs."""

    def transposed(self, nonzero: Sequence[bool]) -> Push:
        """The transposed operation."""
        base = self.base
        if isinstance(base, Solve):
            base = base.with_plan(dataclasses.replace(self.plan, stepper_for_y=None))
        return Push(base, self.count, self.at)

    def shapes(self, x: Shaped) -> list[Shape]:
        return [Shape(x[i].shape, x[i].dtype) for i in self.at]

    def cotangent_of(self) -> Sequence[int]:
        return self.at

    def differentiable(self) -> int:
        return len(self.at)

    def run(self, lanes: Lanes, x: Arrays) -> Arrays:
        return self.base.pull(lanes, x[: self.count], x[self.count :], self.at)

    def pull(self, lanes: Lanes, x: Arrays, cotangents: Arrays, at: Sequence[int]) -> Arrays:
        own, w = x[: self.count], x[self.count :]
        linear = [i in at for i in range(self.count, len(x))]
        first = list(compress(self._push(lanes, own, cotangents), linear)) if any(linear) else []
        return self._second(lanes, own, cotangents, w, at) + first
