"""A whole solve: block after block, and for each, one pass or several."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gee_jax._engine import lanes
from gee_jax._engine.attempt import begin
from gee_jax._engine.finish import end_of, event_root, report_of
from gee_jax._engine.passes import hold_global_tolerance
from gee_jax._engine.plan import Array, Inputs, Outputs, Plan, Records, blank_outputs
from gee_jax._engine.pool import run_block
from gee_jax._engine.system import Frame, System
from gee_jax._engine.tuning import Target, tune


def frame_of(inputs: Inputs, size: int) -> Frame:
    """The inputs with a lane for each trajectory."""
    return Frame(lanes.to_lanes(inputs.setting), inputs.tables, jnp.arange(size, dtype=jnp.int32))


def forward(plan: Plan, inputs: Inputs, size: int, target: Target) -> Outputs:
    """Solve `size` trajectories."""
    system = System(plan, tune(plan, inputs, size, target))
    block = system.tuning.block

    def run_pass(inputs: Inputs, wanted: Array | None, records: Records) -> Outputs:
        frame = frame_of(inputs, block)
        lane = begin(system, frame)
        if wanted is not None:
            lane = lane._replace(code=jnp.where(wanted, lane.code, 0))
        lane, records = run_block(system, frame, lane, records)
        root = event_root(system, frame, lane)
        end = lanes.from_lanes(end_of(system, frame, lane.point, lane.code, root))
        return Outputs(end, records, report_of(system, frame, lane, root))

    def solve_block(inputs: Inputs) -> Outputs:
        blank = blank_outputs(plan, block)
        if plan.control == "global":
            return hold_global_tolerance(plan, run_pass, inputs, blank)
        return run_pass(inputs, None, blank.records)

    def add_block(index: Array, outputs: Outputs) -> Any:
        # The last block overlaps the one before, which spares padding.
        start = jnp.minimum(index * block, size - block)
        part = jax.tree.map(
            lambda a: a if len(a) == 1 else lax.dynamic_slice_in_dim(a, start, block), inputs
        )
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), outputs, solve_block(part)
        )

    if size == block:
        return solve_block(inputs)
    return lax.fori_loop(0, math.ceil(size / block), add_block, blank_outputs(plan, size))
