"""The time loop. A pool of lanes works through a block, and finished lanes take new trajectories."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import Lane, attempt
from gee_jax._engine.plan import Array, Records
from gee_jax._engine.saving import save
from gee_jax._engine.system import Frame, System

# A refill costs about this many steps, so lanes idle that long in all before one is due.
_REFILL_COST = 2
_NEVER = 2**30


def run_block(system: System, frame: Frame, block: Lane, records: Records) -> tuple[Lane, Records]:
    """Run every trajectory of a block to its end."""
    size, width = len(frame.rows), system.tuning.width
    if size == width:
        return _run(system, frame, block, records, None)
    queue = jnp.flatnonzero(block.running, size=size, fill_value=size).astype(jnp.int32)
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
        def advance(carry: Any) -> Any:
            lane, records, idled, _ = carry
            after, piece = try_step(frame, lane)
            records = save(system, frame, lane, after, piece, records)
            busy = after.running.sum(dtype=jnp.int32)
            if patience is None:
                return after, records, idled, busy > 0
            idled = jnp.minimum(idled + width - busy, _NEVER - 1)
            return after, records, idled, (busy > 0) & (idled < patience)

        start = (lane, records, jnp.int32(0), lane.running.any())
        if system.plan.count and not tuning.cpu:
            # With a static trip count, an accelerator never waits for the host to test a condition.
            length = min(system.plan.count, system.plan.max_steps)
            return lax.scan(lambda carry, _: (advance(carry), None), start, length=length)[0][:2]
        return lax.while_loop(lambda carry: carry[3], advance, start)[:2]

    arguments = (frame, lane, records, patience)
    return loop(*arguments) if scatters else tuning.kernel(loop, *arguments)
