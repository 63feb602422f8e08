"""The program that a kernel runs: the solver, in a loop that keeps the lanes supplied.

It is written for one lane. Operations of our own connect it to the batch and to the other
lanes; `rules/rows.py` gives them their instructions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from gee_jax._arrays import Array, Arrays, Shape, Tree, bytes_of, select, zeros_like
from gee_jax._backends.one_lane import OneLane
from gee_jax._solver.burst import LONGEST, burst, can_burst
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.derivatives.operations import Operation, Solve
from gee_jax._solver.output.results import output_shapes
from gee_jax._solver.plan import Solver
from gee_jax._solver.solve import Pass, advance, close_pass, open_pass, passes_of

# Closing runs and opening others costs about this many steps, and more if they locate an event.
_REFILL_STEPS, _EVENT_STEPS = 1.0, 6.0
# It also passes over all records. A step costs as much as this many states' worth of those.
_RECORDS_A_STEP = 60


def _primitive(name: str, abstract: Callable[..., Any]) -> core.Primitive:
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(abstract)
    return primitive


def _like(x: Any, shape: Shape) -> Any:
    return x.update(shape=shape.shape, dtype=shape.dtype, weak_type=shape.weak_type)


_claim = _primitive("gee_claim", lambda x, shapes, **_: [x, *(_like(x, s) for s in shapes)])
_deliver = _primitive("gee_deliver", lambda *_, first: [])
_park = _primitive("gee_park", lambda x: [x])
_across = _primitive(
    "gee_across_lanes", lambda x, how: [x.update(dtype=jnp.dtype("int32")) if how == "count" else x]
)


class Layout(NamedTuple):
    """A call's arrays: its inputs, then the order of the rows if it is `ordered`, then its results.

    Attributes:
        shapes: Those of one row of each input.
        own_rows: Whether each input has a row for each trajectory, or one for all.
    """

    shapes: tuple[Shape, ...]
    own_rows: tuple[bool, ...]
    ordered: bool

    def claim(self, wanted: Array) -> tuple[Array, Arrays]:
        """Take the next trajectory if wanted. Returns whether the lane has one, and its inputs.

        The program ends here once no lane has any.
        """
        live, *x = _claim.bind(wanted, **self._asdict())
        return live, x

    def deliver(self, done: Array, results: Sequence[Array]) -> None:
        """Hand in the lane's results if it is done."""
        _deliver.bind(done, *results, first=len(self.shapes) + self.ordered)


class SimdLanes(OneLane):
    """The compiler adds the lanes, so they show only where they are combined."""

    def any(self, flags: Array) -> Array:
        return _across.bind(flags, how="any")[0]

    def max(self, counts: Array) -> Array:
        return _across.bind(counts, how="most")[0]


def _forever(turn: Callable[[Tree], Tree], state: Tree) -> None:
    lax.while_loop(lambda _: True, turn, state)


def in_batches(layout: Layout, function: Callable[[Array, Arrays], Sequence[Array]]) -> None:
    """Deliver `function(live, inputs)` for each row, with all lanes starting together."""

    def turn(_: None) -> None:
        live, x = layout.claim(jnp.array(True))
        layout.deliver(live, function(live, x))

    _forever(turn, None)


def serve(operation: Operation, layout: Layout, width: int) -> None:
    """Run an operation on every row."""
    if isinstance(operation, Solve):
        _refilling(operation, layout, width)
        return

    # A derivative knows each trajectory's effort, and gets rows of like effort together.
    def run(live: Array, x: Arrays) -> Arrays:
        return operation.run(SimdLanes(), [jnp.where(live, x[0], 1), *x[1:]])

    in_batches(layout, run)


class _Thread(OneLane):
    @property
    def state_is_cheap(self) -> bool:
        return False

    def parked(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda a: _park.bind(a)[0], tree)


def serve_one(operation: Operation, layout: Layout) -> None:
    """Run an operation on one row, as a thread of a GPU does."""
    live, x = layout.claim(jnp.array(True))
    layout.deliver(live, operation.run(_Thread(), x))


class _Occupant(NamedTuple):
    """A lane's trajectory, if it is `unfinished`: its earlier passes, and the current one."""

    unfinished: Array
    history: Any
    current: Pass


class _Stepping(NamedTuple):
    """`idled` counts the steps of idle lanes, and `singly` the steps to take before a burst."""

    current: Pass
    idled: Array
    singly: Array


def _refilling(operation: Solve, layout: Layout, width: int) -> None:
    """A lane that ends a pass starts its next pass, or the next trajectory, while others go on."""
    solver, passes = Solver(operation.plan, SimdLanes()), passes_of(operation.plan)

    @jax.jit
    def opened(problem: Problem[Any], live: Array, old: Any, fresh: Array) -> tuple[Any, Pass]:
        history = old and select(fresh, passes.first(solver, problem).history, old)
        return history, open_pass(solver, passes.adjust(problem, history), live)

    def turn(lane: _Occupant) -> _Occupant:
        live, x = layout.claim(~lane.unfinished)
        problem = operation.problem(x)
        history, new = opened(problem, live, lane.history, ~lane.unfinished)
        current = new if width == 1 else select(lane.current.run.running, lane.current, new)
        current = _until_refill(solver, passes.adjust(problem, history), live, current, width)
        review, running = close_pass(solver, problem, history, current), current.run.running
        unfinished = live & (running | review.again)
        layout.deliver(live & ~unfinished, jax.tree.leaves(review.outputs))
        return _Occupant(unfinished, select(running, history, review.history), current)

    problem, flag = operation.problem(layout.shapes), Shape((), bool)
    history = jax.eval_shape(partial(passes.first, solver), problem).history
    nobody = zeros_like(opened.eval_shape(problem, flag, history, flag))
    _forever(turn, _Occupant(jnp.array(False), *nobody))


def _until_refill(
    solver: Solver, problem: Problem[Any], live: Array, current: Pass, width: int
) -> Pass:
    """Step until the lanes have idled as long as a refill takes, which makes their sum least."""
    plan = solver.plan
    records = bytes_of(output_shapes(plan).records) / bytes_of(plan.model.state)
    steps = _REFILL_STEPS + _EVENT_STEPS * bool(plan.model.events) + records / _RECORDS_A_STEP
    limit = min(round(steps * width), 2**30)

    def going(state: _Stepping) -> Array:
        return solver.lanes.any(state.current.run.running) & (state.idled < limit)

    def step(state: _Stepping) -> _Stepping:
        (run, records), idled, singly = state
        if can_burst(plan):
            # A lane that fails in a burst stays behind, and single steps then find where.
            run, count, failed = burst(
                solver, problem, run, jnp.where(singly > 0, 0, jnp.int32(LONGEST))
            )
            singly = jnp.where(solver.lanes.any(failed), count, jnp.maximum(singly - 1, 0))
            idled += count * _count(live & ~run.running)
        after = advance(solver, problem, Pass(run, records))
        return _Stepping(after, idled + _count(live & ~after.run.running), singly)

    return lax.while_loop(going, step, _Stepping(current, jnp.int32(0), jnp.int32(0))).current


def _count(flags: Array) -> Array:
    return _across.bind(flags, how="count")[0]
