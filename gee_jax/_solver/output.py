"""What is saved along the way: given times by interpolation, and whole steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Tree, select, store
from gee_jax._solver.plan import Plan
from gee_jax._solver.problem import Problem
from gee_jax._solver.results import Piece, Records, Sample, StepRecord, Taken, output_shapes
from gee_jax._solver.run import Cursor, Point, Run, cursor_at
from gee_jax._solver.system import System

# Where a loop over a step's save times would wait for the host, a step writes a fixed number of
# them: this share of all, since few solves take under 16 steps, within these bounds.
_SHARE_AT_ONCE, _FEWEST_AT_ONCE, _MOST_AT_ONCE = 16, 4, 64


def saves_at_once(plan: Plan) -> int:
    """How many save times a turn of the loop writes, in lanes that wait for the host."""
    share = min(max(plan.save_times // _SHARE_AT_ONCE, _FEWEST_AT_ONCE), _MOST_AT_ONCE)
    return min(share, plan.save_times)


def blank(shapes: Tree) -> Tree:
    """Arrays of these shapes that hold nothing yet: NaN, or 0 for counts."""
    return jax.tree.map(
        lambda s: lax.full(s.shape, 0 if s.dtype.kind == "i" else jnp.nan, s.dtype), shapes
    )


def first_records(system: System, problem: Problem[Any]) -> Records:
    """The records of a run that takes no step, which has reached only the times at t0."""
    records = blank(output_shapes(system.plan).records)
    problem = lax.stop_gradient(problem)
    if problem.saves is None:
        return records
    state = Sample(system.split(problem.y0), system.split(problem.error0))
    start, at_t0 = system.observe(problem, jnp.zeros((), system.dtype), state), problem.saves <= 0

    def filled(table: Array, value: Array) -> Array:
        reached = lax.broadcast_in_dim(at_t0, table.shape, (0,))
        return lax.select(reached, lax.broadcast(value, table.shape[:1]), table)

    return records._replace(times=jax.tree.map(filled, records.times, start))


def first_cursor(problem: Problem[Any]) -> Cursor | None:
    """The first save time, if there are any."""
    return None if problem.saves is None else Cursor(jnp.zeros((), jnp.int32), problem.saves[0])


def _cursor_at(problem: Problem[Any], slot: Array) -> Cursor:
    assert problem.saves is not None
    return cursor_at(problem.saves, slot)


def _next_cursor(problem: Problem[Any], cursor: Cursor, due: Array) -> Cursor:
    return select(due, _cursor_at(problem, cursor.slot + 1), cursor)


def fraction_of(piece: Piece, elapsed: Array) -> Array:
    """How far through the piece a time lies."""
    length = piece.end - piece.start
    return jnp.where(length > 0, (elapsed - piece.start) / jnp.where(length > 0, length, 1), 1)


def sample_at(system: System, problem: Problem[Any], piece: Piece, elapsed: Array) -> Sample:
    """What is saved at a time within the piece."""
    state = system.plan.stepper.interpolate(piece, fraction_of(piece, elapsed))
    return system.observe(problem, elapsed, state)


def step_record(system: System, problem: Problem[Any], piece: Piece, point: Point) -> StepRecord:
    """What is saved of a whole step, which leaves the run at this point."""
    plan = system.plan
    sample = system.observe(problem, point.time, point.state) if plan.save_steps else None
    record = StepRecord(point.time, piece.end if plan.crossings else None, sample, None)
    if not plan.dense:
        return record
    before, after = (Sample(*map(system.merge, state)) for state in (piece.before, piece.after))
    coefficients = list(map(system.merge, piece.coefficients))
    return record._replace(piece=Piece(piece.start, piece.end, before, after, coefficients))


def crossing_slot(before: Run[Any], after: Run[Any]) -> tuple[Array, Array]:
    """Where an attempt's crossing is recorded, and whether it has one."""
    assert before.tally and after.tally
    return before.tally.total, after.tally.total > before.tally.total


def fold_saves(
    system: System,
    problem: Problem[Any],
    before: Run[Any],
    after: Run[Any],
    visit: Callable[[Cursor, Array, Tree], Tree],
    carry: Tree,
) -> tuple[Cursor | None, Tree]:
    """In all lanes, fold `visit(cursor, due, carry)` over the save times that a step has passed."""
    lanes, accepted = system.lanes, after.steps > before.steps
    if before.cursor is None:
        return None, carry

    def is_due(cursor: Cursor) -> Array:
        return accepted & after.has_passed(cursor.time)

    like = (before.cursor, carry)

    def next_save(state: tuple[Array, Any]) -> tuple[Array, Any]:
        due, (cursor, carry) = state[0], lanes.unpacked(state[1], like)
        following = lanes.map(_next_cursor)(problem, cursor, due)
        return is_due(following), lanes.packed((following, visit(cursor, due, carry)))

    start = (is_due(before.cursor), lanes.packed(like))
    _, folded = lax.while_loop(lambda state: lanes.any(state[0]), next_save, start)
    return lanes.unpacked(folded, like)


def skip_saves(
    system: System, problem: Problem[Any], before: Run[Any], after: Run[Any]
) -> Cursor | None:
    """In all lanes, the cursor past the save times that a step has passed."""
    if not (system.lanes.waits and before.cursor):
        return fold_saves(system, problem, before, after, lambda *_: None, None)[0]

    def skipped(problem: Problem[Any], before: Run[Any], after: Run[Any]) -> Cursor | None:
        assert problem.saves is not None
        slot = after.has_passed(problem.saves).sum(dtype=jnp.int32)
        return select(after.steps > before.steps, _cursor_at(problem, slot), before.cursor)

    return system.lanes.map(skipped)(problem, before, after)


def _stored(tables: Tree, slot: Array, due: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda table, value: store(table, slot, due, value), tables, values)


def record(
    system: System,
    problem: Problem[Any],
    before: Run[Any],
    after: Run[Any],
    taken: Taken,
    records: Records,
) -> tuple[Run[Any], Records]:
    """In all lanes, enter the attempt from `before` to `after`, and move the cursor past it."""
    each, piece, (_, steps, crossings) = system.lanes.map, taken.piece, records

    def write_time(cursor: Cursor, due: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        sample, watch = each(partial(_saved, system))(problem, piece, cursor.time, due, carry[1])
        return each(_stored)(carry[0], cursor.slot, due, sample), watch

    if steps:
        entry = each(partial(step_record, system))(problem, piece, after.point)
        steps = each(_stored)(steps, before.steps, after.steps > before.steps, entry)
    if crossings:
        slot, due = each(crossing_slot)(before, after)
        crossings = each(_stored)(crossings, slot, due, taken.crossed)
    if system.lanes.waits and before.cursor:
        after, times = each(partial(_write_some, system))(
            problem, before, after, piece, records.times
        )
        return after, Records(times, steps, crossings)
    start = (records.times, after.watch)
    cursor, (times, watch) = fold_saves(system, problem, before, after, write_time, start)
    return after._replace(cursor=cursor, watch=watch), Records(times, steps, crossings)


def _saved(
    system: System, problem: Problem[Any], piece: Piece, time: Array, due: Array, watch: Any
) -> tuple[Sample, Any]:
    state = system.plan.stepper.interpolate(piece, fraction_of(piece, time))
    noted = system.plan.passes.at_output(system, *lax.stop_gradient((problem, watch, time, state)))
    return system.observe(problem, time, state), select(due, noted, watch)


def _write_some(
    system: System,
    problem: Problem[Any],
    before: Run[Any],
    after: Run[Any],
    piece: Piece,
    tables: Sample | None,
) -> tuple[Run[Any], Sample | None]:
    """Write the next few save times of a step. If more are left, the step is taken again."""
    assert before.cursor is not None
    count, first, accepted = (
        saves_at_once(system.plan),
        before.cursor.slot,
        after.steps > before.steps,
    )
    slots = first + np.arange(count, dtype=np.int32)
    times = jax.vmap(partial(_cursor_at, problem))(slots).time
    due = accepted & after.has_passed(times)
    samples, notes = jax.vmap(lambda t, due: _saved(system, problem, piece, t, due, after.watch))(
        times, due
    )
    places = jnp.where(due, slots, system.plan.save_times)
    tables = jax.tree.map(lambda table, x: table.at[places].set(x, mode="drop"), tables, samples)
    cursor = _cursor_at(problem, first + due.sum(dtype=jnp.int32))
    watch = system.plan.passes.at_outputs(after.watch, notes)
    again = accepted & after.has_passed(cursor.time)
    repeat = before._replace(watch=system.plan.passes.at_outputs(before.watch, notes))
    return select(again, repeat, after._replace(watch=watch))._replace(cursor=cursor), tables
