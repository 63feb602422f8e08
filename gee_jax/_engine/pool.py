"""The time loop. A pool of lanes works through a block, and finished lanes are refilled."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import Lane, attempt
from gee_jax._engine.burst import LONGEST, burst, can_burst
from gee_jax._engine.plan import Array, Records
from gee_jax._engine.saving import save
from gee_jax._engine.system import Frame, System

# A refill costs about this many steps, so lanes idle that long in all before one is due.
_REFILL_COST = 2
_NEVER = 2**30


class _Run(NamedTuple):
    """`idled` counts the steps of idle lanes, and `careful` the single steps before a burst."""

    lane: Lane
    records: Records
    going: Array
    idled: Array
    careful: Array


def run_block(system: System, frame: Frame, block: Lane, records: Records) -> tuple[Lane, Records]:
    """Run every trajectory of a block to its end."""
    size, width = len(frame.rows), system.tuning.width
    if size == width:
        return _run(system, frame, block, records, None)
    queue, waiting = jnp.arange(size, dtype=jnp.int32), jnp.int32(size)
    if system.plan.control == "global":
        # Later passes concern few of the trajectories.
        queue = lax.sort(jnp.where(block.running, queue, size))
        waiting = block.running.sum(dtype=jnp.int32)

    def serve(carry: Any) -> Any:
        rows, served, block, records = carry
        lane = lanes.take(block, rows, -1)
        lane = lane._replace(code=jnp.where(rows < size, lane.code, 0))
        inputs = Frame(lanes.take(frame.setting, rows, -1), frame.tables, rows)
        patience = jnp.where(served < waiting, jnp.int32(_REFILL_COST * width), _NEVER)
        lane, records = _run(system, inputs, lane, records, patience)
        block = jax.tree.map(lambda a, b: a.at[..., rows].set(b, mode="drop"), block, lane)
        idle = jnp.cumsum(~lane.running, dtype=jnp.int32)
        fresh = queue.at[served + idle - 1].get(mode="fill", fill_value=size)
        return jnp.where(lane.running, rows, fresh), served + idle[-1], block, records

    start = (queue[:width], jnp.int32(width), block, records)
    return lax.while_loop(lambda carry: (carry[0] < size).any(), serve, start)[2:]


def _run(
    system: System, frame: Frame, lane: Lane, records: Records, patience: Array | None
) -> tuple[Lane, Records]:
    """Step until all lanes are done, or until they have idled for `patience` steps in all."""
    tuning, width = system.tuning, len(frame.rows)
    # Saving across lanes scatters, which a kernel cannot do.
    scatters = width > 1 and any(records)
    try_step = partial(attempt, system)
    if scatters:
        try_step = partial(tuning.kernel, try_step)

    def loop(frame: Frame, lane: Lane, records: Records, patience: Any) -> Any:
        def advance(run: _Run) -> _Run:
            records, count, careful = run.records, jnp.int32(1), run.careful
            if can_burst(system):
                longest = jnp.where(careful > 0, 1, jnp.int32(LONGEST))
                after, count, behind = burst(system, frame, run.lane, longest)
                careful = jnp.where(behind, count, jnp.maximum(careful - 1, 0))
            else:
                after, piece = try_step(frame, run.lane)
                records = save(system, frame, run.lane, after, piece, records)
            if patience is None:
                return _Run(after, records, after.running.any(), run.idled, careful)
            busy = after.running.sum(dtype=jnp.int32)
            idled = jnp.minimum(run.idled + (width - busy) * count, _NEVER - 1)
            return _Run(after, records, (busy > 0) & (idled < patience), idled, careful)

        start = _Run(lane, records, lane.running.any(), jnp.int32(0), jnp.int32(0))
        if system.plan.count and not tuning.cpu:
            # With a static trip count, an accelerator never waits for the host to test a condition.
            length = min(system.plan.count, system.plan.max_steps)
            return lax.scan(lambda run, _: (advance(run), None), start, length=length)[0][:2]
        return lax.while_loop(lambda run: run.going, advance, start)[:2]

    arguments = (frame, lane, records, patience)
    return loop(*arguments) if scatters else tuning.kernel(loop, *arguments)
