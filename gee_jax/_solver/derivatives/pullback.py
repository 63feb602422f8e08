"""The cotangents of a solve's inputs, from those of its outputs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from gee_jax._solver.arrays import (
    Array,
    Tree,
    added,
    look_up,
    select,
    shapes_of,
    store,
    zeros_like,
)
from gee_jax._solver.attempt import first_point, replay
from gee_jax._solver.derivatives.checkpoints import sweep_back
from gee_jax._solver.derivatives.probe import spoilt_if_short
from gee_jax._solver.events import locate
from gee_jax._solver.finish import end_of
from gee_jax._solver.lanes import Known, Varied
from gee_jax._solver.output import crossing_slot, fold_saves, sample_at, step_record
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import End, Piece, Records
from gee_jax._solver.run import Cursor, Point, Root, Run
from gee_jax._solver.system import System
from gee_jax._status import succeeded


class _Cotangents(NamedTuple):
    """Those of the current point, of the wanted inputs but for the save times, and of these."""

    point: Point
    inputs: Problem[Any]
    saves: Array | None


class _OfRecords(NamedTuple):
    """The cotangents that one step's saved times add to."""

    piece: Piece
    inputs: Problem[Any]
    saves: Array | None


def _only(wanted: Tree, tree: Tree) -> Tree:
    """The tree with None where it is not wanted."""
    return jax.tree.map(lambda flag, leaf: leaf if flag else None, wanted, tree)


def _completed(part: Tree, tree: Tree) -> Tree:
    return jax.tree.map(lambda a, b: b if a is None else a, part, tree, is_leaf=lambda a: a is None)


def _slot_of(tables: Tree, slot: Array) -> Tree:
    return jax.tree.map(lambda table: look_up(table, slot), tables)


def pullback(
    system: System, problem: Problem[Any], wanted: Problem[Any], end: End, records: Records
) -> Problem[Any]:
    """In all lanes, the cotangent of each input that `wanted` marks, and None for the rest."""
    sweep = _Backward(system, problem, wanted, end, records)
    point = shapes_of(system.lanes.map(partial(first_point, system)), problem)
    saves = system.lanes.map(zeros_like)(problem.saves) if wanted.saves else None
    nothing = _Cotangents(zeros_like(point), zeros_like(sweep.chosen), saves)
    found, steps = sweep_back(system, problem, sweep.at_end, sweep.at_step, nothing)
    at_start, _ = sweep.pull(
        lambda problem, *_: first_point(system, problem), steps > 0, None, None, found.point
    )
    return added(found.inputs, at_start)._replace(saves=found.saves)


class _Backward:
    """Carries cotangents back over the end of a run, and over each of its steps."""

    def __init__(
        self,
        system: System,
        problem: Problem[Any],
        wanted: Problem[Any],
        end: End,
        records: Records,
    ) -> None:
        self.system, self.problem, self.end, self.records = system, problem, end, records
        self.chosen = _only(wanted, problem)._replace(saves=None)
        self.moves_steps = any(jax.tree.leaves((wanted.span, wanted.control, wanted.impulses)))
        self.moves_steps |= bool(system.plan.crossings or system.plan.switches)
        # Without save_fn, what is saved is linear in the piece, whose values then only enter the
        # derivatives by time.
        self.reads_piece = bool(system.plan.save_fn or self.moves_steps or wanted.saves)

    def pull(
        self,
        function: Callable[[Problem[Any], Varied, Known], Any],
        live: Array,
        varied: Varied,
        known: Known,
        cotangent: Any,
    ) -> tuple[Problem[Any], Varied]:
        """The cotangents of the wanted inputs and of `varied`, through a function of all three."""

        def with_inputs(x: tuple[Problem[Any], Varied], rest: tuple[Problem[Any], Known]) -> Any:
            return function(_completed(x[0], rest[0]), x[1], rest[1])

        pull = self.system.lanes.pull
        return pull(with_inputs, live, (self.chosen, varied), (self.problem, known), cotangent)

    def at_end(self, run: Run[Any], later: _Cotangents) -> _Cotangents:
        def end(problem: Problem[Any], point: Point, root: Root | None) -> End:
            return end_of(self.system, problem, point, root)

        root = self.system.lanes.map(partial(locate.last_root, self.system))(self.problem, run)
        inputs, point = self.pull(end, run.steps > 0, run.point, root, self.end)
        if self.system.plan.repeats:
            ended = succeeded(run.code) | (root.happened if root else False)
            point = self.system.lanes.map(spoilt_if_short)(self.problem, ended, point)
        return _Cotangents(point, inputs, later.saves)

    def at_step(self, run: Run[Any], after: Run[Any], later: _Cotangents) -> _Cotangents:
        system, each, moved = self.system, self.system.lanes.map, after.steps > run.steps

        def step(problem: Problem[Any], point: Point, runs: tuple[Run[Any], Run[Any]]) -> Any:
            if not self.moves_steps:
                point = point._replace(time=lax.stop_gradient(point.time))
            reached, (piece, crossed) = replay(
                system, problem, runs[0]._replace(point=point), runs[1]
            )
            record = records.steps and step_record(system, problem, piece, reached)
            return reached, piece if records.times else None, record, crossed

        records, of_piece, inputs, saves = self.records, None, later.inputs, later.saves
        if records.times:
            of_piece, inputs, saves = self._pull_records(run, after, later)
        of_step, of_crossing = records.steps and each(_slot_of)(records.steps, run.steps), None
        if records.crossings:
            slot, due = each(crossing_slot)(run, after)
            of_crossing = each(_slot_of)(records.crossings, slot)
            of_crossing = each(select)(due, of_crossing, zeros_like(of_crossing))
        own, earlier = self.pull(
            step, moved, run.point, (run, after), (later.point, of_piece, of_step, of_crossing)
        )
        return _Cotangents(each(select)(moved, earlier, later.point), added(inputs, own), saves)

    def _piece(self, problem: Problem[Any], run: Run[Any], after: Run[Any]) -> Piece:
        if self.reads_piece:
            return replay(self.system, problem, run, after)[1].piece
        plan, zero = self.system.plan, zeros_like(run.point.state)
        count = plan.stepper.coefficient_count if plan.interpolates else 0
        return Piece(run.point.time, after.point.time, zero, zero, [zero.ys] * count)

    def _pull_records(self, run: Run[Any], after: Run[Any], later: _Cotangents) -> _OfRecords:
        system, each = self.system, self.system.lanes.map
        piece = each(self._piece)(self.problem, run, after)

        def pull_time(cursor: Cursor, due: Array, total: _OfRecords) -> _OfRecords:
            inputs, (of_piece, of_time) = self.pull(
                lambda problem, x, _: sample_at(system, problem, *x),
                due,
                (piece, cursor.time),
                None,
                each(_slot_of)(self.records.times, cursor.slot),
            )
            if total.saves is not None:
                total = total._replace(saves=each(store)(total.saves, cursor.slot, due, of_time))
            inputs = added(total.inputs, inputs) if system.plan.save_fn else total.inputs
            return total._replace(piece=added(total.piece, of_piece), inputs=inputs)

        total = _OfRecords(zeros_like(piece), later.inputs, later.saves)
        return fold_saves(system, self.problem, run, after, pull_time, total)[1]
