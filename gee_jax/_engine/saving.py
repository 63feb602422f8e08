"""Writing a step's output into the records."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import Lane
from gee_jax._engine.plan import Array, Piece, Records, Sample, StepRecord
from gee_jax._engine.step import fraction_of, interpolate
from gee_jax._engine.system import Frame, System


def sample_at(system: System, frame: Frame, piece: Piece, elapsed: Array) -> Sample:
    """What is saved at a time within the piece."""
    return system.observe(frame, elapsed, interpolate(piece, fraction_of(piece, elapsed)))


def step_record(system: System, frame: Frame, piece: Piece) -> StepRecord:
    """What is saved of a whole step."""
    sample = system.observe(frame, piece.end, piece.after) if system.plan.save_steps else None
    if not system.plan.dense:
        return StepRecord(piece.end, sample, None)
    before, after = (Sample(*map(system.merge, state)) for state in (piece.before, piece.after))
    bubble = list(map(system.merge, piece.bubble))
    return StepRecord(piece.end, sample, Piece(piece.start, piece.end, before, after, bubble))


def for_each_save(lane: Lane, after: Lane, body: Any, carry: Any) -> Any:
    """Fold `body(slots, due, carry)` over the save times that each lane's step passed."""

    def visit(offset: Array, carry: Any) -> Any:
        slots = lane.saved + offset
        return body(slots, slots < after.saved, carry)

    return lax.fori_loop(jnp.int32(0), jnp.max(after.saved - lane.saved), visit, carry)


def save(
    system: System, frame: Frame, lane: Lane, after: Lane, piece: Piece, records: Records
) -> Records:
    """The records, with the attempt from `lane` to `after` entered."""

    def write(buffers: Any, slots: Array, due: Array, values: Any) -> Any:
        return jax.tree.map(
            lambda buffer, value: lanes.store(buffer, frame.rows, slots, due, value),
            buffers,
            lanes.from_lanes(values),
        )

    def write_time(slots: Array, due: Array, buffers: Sample) -> Sample:
        elapsed = lanes.look_up(frame.tables.saves, frame.rows, slots)
        return write(buffers, slots, due, sample_at(system, frame, piece, elapsed))

    times, steps = records
    if times:
        times = for_each_save(lane, after, write_time, times)
    if steps:
        record = step_record(system, frame, piece)
        steps = write(steps, lane.steps, after.steps > lane.steps, record)
    return Records(times, steps)
