"""A crossing that the exact solution may miss, because its function turns back abruptly.

The exact solution crosses a little earlier or later than y does. If f switches in that time, or the
event function jumps, a later crossing may never take place. The search cannot see this, since it
stops at the first crossing.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, added, scaled
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Piece
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.events.crossings import would_end_solve
from gee_jax._solver.jumps.events.roots import Root, first_root, root_function
from gee_jax._solver.jumps.events.ties import state_and_slope
from gee_jax._solver.monitors.hidden_errors.instants import at_root
from gee_jax._solver.monitors.hidden_errors.noise import Noise
from gee_jax._solver.monitors.protocol import Outcome, Step
from gee_jax._solver.steppers.algebraic import velocity
from gee_jax._solver.steppers.protocol import SteppedSystem, Trial
from gee_jax._tracing.program import tangent

# The function is read after these multiples of the crossing's error in time. The first is as far as
# a graze must keep clear, and the others tell the next pass how much to tighten.
_LOOKAHEADS = 2.0 / 8.0 ** np.arange(6)


def reversal_doubt(
    system: SteppedSystem, problem: Problem[Tolerance], noise: Noise, step: Step, outcome: Outcome
) -> Array:
    """The error of a crossing's time over its distance from such a turn, if that is near."""
    search, piece, zero = outcome.landing.search, outcome.piece, jnp.zeros((), system.dtype)
    if not (search and (system.model.has_corners or system.model.event_levels)):
        return zero

    def doubt() -> Array:
        jump, terminal = outcome.landing.jump, would_end_solve(system, step.jumps.crossings)
        root = (jump and jump.root) or first_root(
            system, problem, piece, search.reached, search.crossed, terminal, search.crossing
        )
        return _at_root(system, problem, noise, step.trial, piece, root)

    return jnp.where(search.crossed, system.if_any(search.crossed, doubt, zero), 0)


def _at_root(
    system: SteppedSystem,
    problem: Problem[Tolerance],
    noise: Noise,
    trial: Trial,
    piece: Piece,
    root: Root,
) -> Array:
    instant = at_root(system, problem, piece, root, trial, noise)
    time, y, delay = instant.time, instant.y, instant.effects(lambda time, _: time)[1]
    function = partial(root_function, system, problem, root)
    slope = state_and_slope(system, problem, piece, root.fraction)[1]
    motion = [scaled(problem.direction, k) for k in slope]

    def rate_along(motion: list[Array]) -> Array:
        along = (jnp.ones_like(time), motion)
        return tangent(system.events.function, lambda x: function(*x), (time, y), along)[1]

    rate = rate_along(motion)
    # f may itself branch on y at the event, so it is read on the near side.
    near_side = added(y, [scaled(-delay, k) for k in motion])

    def is_undone(ahead: Array) -> Array:
        later = function(time + ahead, added(y, [scaled(ahead, k) for k in motion]))
        undone = jnp.sign(rate) * later < -abs(rate) * delay
        if system.model.has_corners:
            onward = velocity(system, problem, problem.time_in_span(time + ahead), near_side)
            undone |= (
                jnp.sign(rate) * rate_along([scaled(problem.direction, k) for k in onward]) <= 0
            )
        return undone

    multiples = _LOOKAHEADS.astype(system.dtype)
    ratio = jnp.where(lax.map(is_undone, multiples * delay), 2 / multiples, 0).max()
    is_plain = root.happened & ~root.was_pending & ~of_function(system.events.steady, root.which)
    if root.level is not None:
        is_plain &= root.level < 0
    return jnp.where(is_plain & (delay > 0) & (rate != 0), ratio, 0)
