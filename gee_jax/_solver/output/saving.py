"""Saving along the way: given times by interpolation, whole steps, and crossings."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Tree, count_up_to, look_up, select, store, with_derivative_of
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Cursor, Piece, Point, Sample, cursor_at
from gee_jax._solver.jumps.events.crossings import CrossingRecord
from gee_jax._solver.jumps.projection import on_equations_at
from gee_jax._solver.monitors.group import States
from gee_jax._solver.output.results import Records, StepRecord, blank, output_shapes
from gee_jax._solver.plan import Plan, Solver
from gee_jax._solver.run import Run

# Where a loop over a step's saved times would wait for the host, a step writes a fixed number of
# them. It is this fraction of all, since few solves take under 16 steps, and within these bounds.
_SHARE_AT_ONCE, _FEWEST_AT_ONCE, _MOST_AT_ONCE = 16, 4, 64
# A switch may lie this many resolutions of t from the end of the step that has landed on it.
_SWITCH_RESOLUTIONS = 16


class Taken(NamedTuple):
    """What an attempt offers for saving: its interpolant, and any crossing that cut it short."""

    piece: Piece
    crossing: CrossingRecord | None


def saves_at_once(plan: Plan) -> int:
    """How many saved times one attempt writes, in lanes that wait for the host."""
    share = min(max(plan.saving.times // _SHARE_AT_ONCE, _FEWEST_AT_ONCE), _MOST_AT_ONCE)
    return min(share, plan.saving.times)


def first_records(solver: Solver, problem: Problem[Any]) -> Records:
    """The records of a run that takes no step, and so reaches only the times at t0."""
    records, problem = blank(output_shapes(solver.plan).records), lax.stop_gradient(problem)
    if problem.save_times is None:
        return records
    start = solver.observe(problem, jnp.zeros((), solver.dtype), solver.initial_state(problem))
    at_t0 = problem.save_times <= 0

    def filled(table: Array, value: Array) -> Array:
        reached = lax.broadcast_in_dim(at_t0, table.shape, (0,))
        return lax.select(reached, lax.broadcast(value, table.shape[:1]), table)

    return records._replace(times=jax.tree.map(filled, records.times, start))


def first_save(problem: Problem[Any]) -> Cursor | None:
    """The first time to be saved, if there are any."""
    return None if problem.save_times is None else Cursor(jnp.int32(0), problem.save_times[0])


def sample_at(
    solver: Solver, problem: Problem[Any], piece: Piece, save: Cursor, due: Array
) -> tuple[Sample, Sample]:
    """The state at a saved time within a piece, and what is saved of that state if it is due."""
    time = save.time
    state = solver.stepper.interpolate(piece, piece.fraction_at(time))
    if problem.true_save_times is not None:
        margin = _SWITCH_RESOLUTIONS * problem.time_resolution(time)
        inside = lax.stop_gradient(jnp.clip(time, piece.start + margin, piece.end - margin))
        t = with_derivative_of(look_up(problem.true_save_times, save.slot), problem.true_time(time))
        state = on_equations_at(solver, problem, t, state, inside, due & (inside != time))
    return state, solver.observe(problem, time, state)


def step_record(solver: Solver, problem: Problem[Any], piece: Piece, point: Point) -> StepRecord:
    """What is saved of a whole step, which leaves the run at this point."""
    saving = solver.plan.saving
    sample = solver.observe(problem, point.time, point.state) if saving.steps else None
    record = StepRecord(point.time, piece.end if solver.model.max_crossings else None, sample, None)
    if not saving.dense:
        return record
    before, after = (Sample(*map(solver.merge, state)) for state in (piece.before, piece.after))
    coefficients = list(map(solver.merge, piece.coefficients))
    return record._replace(piece=Piece(piece.start, piece.end, before, after, coefficients))


def crossing_slot(before: Run, after: Run) -> tuple[Array, Array]:
    """The slot for an attempt's crossing, and whether the attempt has one."""
    count = before.jumps.crossing_count
    return count, after.jumps.crossing_count > count


def record(
    solver: Solver, problem: Problem[Any], before: Run, after: Run, taken: Taken, records: Records
) -> tuple[Run, Records]:
    """In all lanes, save the attempt from `before` to `after`, and move `next_save` past it."""
    each, piece, (times, steps, crossings) = solver.lanes.map, taken.piece, records

    def write_time(save: Cursor, due: Array, carry: tuple[Any, States]) -> tuple[Any, States]:
        tables, monitors = carry
        sample, monitors = each(partial(_output, solver))(problem, piece, monitors, save, due)
        return each(_stored)(tables, save.slot, due, sample), monitors

    if steps:
        entry = each(partial(step_record, solver))(problem, piece, after.point)
        steps = each(_stored)(steps, before.steps, after.steps > before.steps, entry)
    if crossings:
        slot, due = each(crossing_slot)(before, after)
        crossings = each(_stored)(crossings, slot, due, taken.crossing)
    if solver.lanes.waits_for_host and before.next_save:
        after, times = each(partial(_write_some, solver))(problem, before, after, piece, times)
        return after, Records(times, steps, crossings)
    start = (times, after.monitors)
    next_save, (times, monitors) = fold_saves(solver, problem, before, after, write_time, start)
    return after._replace(next_save=next_save, monitors=monitors), Records(times, steps, crossings)


def fold_saves(
    solver: Solver,
    problem: Problem[Any],
    before: Run,
    after: Run,
    visit: Callable[[Cursor, Array, Tree], Tree],
    carry: Tree,
) -> tuple[Cursor | None, Tree]:
    """In all lanes, fold `visit(save, due, carry)` over the saved times that a step has passed."""
    lanes, accepted = solver.lanes, after.steps > before.steps
    if before.next_save is None:
        return None, carry
    like = (before.next_save, carry)

    def is_due(save: Cursor) -> Array:
        return accepted & after.can_save(save.time)

    def following(problem: Problem[Any], save: Cursor, due: Array) -> Cursor:
        return select(due, _save_at(problem, save.slot + 1), save)

    def visit_one(state: tuple[Array, Any]) -> tuple[Array, Any]:
        due, (save, carry) = state[0], lanes.unpacked(state[1], like)
        next_save = lanes.map(following)(problem, save, due)
        return is_due(next_save), lanes.packed((next_save, visit(save, due, carry)))

    start = (is_due(before.next_save), lanes.packed(like))
    _, folded = lax.while_loop(lambda state: lanes.any(state[0]), visit_one, start)
    return lanes.unpacked(folded, like)


def skip_saves(solver: Solver, problem: Problem[Any], before: Run, after: Run) -> Run:
    """In all lanes, move `next_save` past the saved times of a step, and save nothing."""

    def skipped(problem: Problem[Any], before: Run, after: Run) -> Cursor | None:
        if problem.save_times is None:
            return None
        settled = after.jumps.settled_time(after.point.time)
        slot = count_up_to(problem.save_times, settled, loops=False)
        return select(after.steps > before.steps, _save_at(problem, slot), before.next_save)

    if solver.lanes.waits_for_host:
        return after._replace(next_save=solver.lanes.map(skipped)(problem, before, after))
    next_save, _ = fold_saves(solver, problem, before, after, lambda *_: None, None)
    return after._replace(next_save=next_save)


def _save_at(problem: Problem[Any], slot: Array) -> Cursor:
    assert problem.save_times is not None
    return cursor_at(problem.save_times, slot)


def _stored(tables: Tree, slot: Array, due: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda table, value: store(table, slot, due, value), tables, values)


def _output(
    solver: Solver, problem: Problem[Any], piece: Piece, monitors: States, save: Cursor, due: Array
) -> tuple[Sample, States]:
    """What is saved at one time, and the monitors' states once they have seen it if it is due."""
    state, sample = sample_at(solver, problem, piece, save, due)
    problem, time, state = lax.stop_gradient((problem, save.time, state))
    return sample, select(due, solver.monitors.at_output(problem, monitors, time, state), monitors)


def _write_some(
    solver: Solver,
    problem: Problem[Any],
    before: Run,
    after: Run,
    piece: Piece,
    tables: Sample | None,
) -> tuple[Run, Sample | None]:
    """Write the next few saved times of a step. If more are left, the step is taken again."""
    assert before.next_save is not None
    first, accepted = before.next_save.slot, after.steps > before.steps
    slots = first + np.arange(saves_at_once(solver.plan), dtype=np.int32)
    saves = jax.vmap(partial(_save_at, problem))(slots)
    due = accepted & after.can_save(saves.time)
    samples, seen = jax.vmap(partial(_output, solver, problem, piece, after.monitors))(saves, due)
    places = jnp.where(due, slots, solver.plan.saving.times)
    tables = jax.tree.map(lambda table, x: table.at[places].set(x, mode="drop"), tables, samples)
    next_save = _save_at(problem, first + due.sum(dtype=jnp.int32))
    before, after = (
        run._replace(monitors=solver.monitors.at_outputs(run.monitors, seen), next_save=next_save)
        for run in (before, after)
    )
    return select(accepted & after.can_save(next_save.time), before, after), tables
