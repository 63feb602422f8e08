"""Events at the edge of f's domain, as when a tank with the outflow √h runs dry.

No step can cross such an edge, so the event function never changes its sign. The steps close in on
the edge until they no longer move the time, and the event is recognised after the loop has ended.
"""

from typing import Any

import jax
import jax.numpy as jnp

from gee_jax._arrays import Array, scaled, select
from gee_jax._solver.core.model import of_function
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.core.state import Piece, Sample
from gee_jax._solver.core.tolerance import Tolerance
from gee_jax._solver.jumps.events.roots import Root, no_root
from gee_jax._solver.jumps.events.values import crosses_zero, evaluate_events
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._status import Code

# An event function that this many more of the last step would take to zero has its event here.
_EDGE_STEPS = 1000
# At an edge a function mostly touches zero like a parabola, which takes twice its tangent's time.
_PARABOLA_DELAY = 2.0
# A function only touches zero if its rate there is under this share of its mean rate.
_TOUCHING = 1e-2
# If the last step has just crossed the edge, the rates of y and y + ε differ by this share or more.
_RATE_MISMATCH = 0.5


def companion_rests_on_event(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, values: Array
) -> Array:
    """Whether y + ε has come to rest on each event, at the end of a step where y has these values.

    y would then go on alone, and arrive late.
    """
    companions = evaluate_events(system, problem, piece.end, piece.after.companion)
    # Stages that mix y with y + ε leave the domain before y + ε does, so steps would only crawl.
    share = _TOUCHING**2 if system.model.f.may_be_undefined else NOISE_ROUNDINGS * system.epsilon
    is_near = abs(companions) < share * abs(values)
    return crosses_zero(system, values, jnp.zeros_like(values)) & is_near


def root_at_edge(
    system: SteppedSystem, problem: Problem[Any], code: Array, piece: Piece, terminal: Array
) -> Root:
    """The event at which a run got stuck, if any, given its status and its last step."""
    (values, change), (companions, companions_change) = _values_and_changes(system, problem, piece)
    y_arrives = crosses_zero(system, values, values + _EDGE_STEPS * change) & terminal
    # y + ε is rounded to y's last bit, so it may stand still just short of the edge.
    ahead = companions + _EDGE_STEPS * companions_change - values / _EDGE_STEPS
    companion_arrives = crosses_zero(system, values, ahead) & terminal
    stuck = (code == int(Code.NOT_FINITE)) | (code == int(Code.STEP_UNDERFLOW))
    stuck &= piece.end - piece.start <= system.epsilon**0.5 * piece.end
    stuck |= code == int(Code.EVENT)
    arrives = y_arrives | companion_arrives
    happened = stuck & arrives.any()
    return no_root(system, jnp.ones_like(piece.end))._replace(
        happened=happened,
        which=jnp.argmax(arrives).astype(jnp.int32),
        at_edge=happened,
        companion_first=companion_arrives.any(),
    )


def only_touches_zero(
    system: SteppedSystem, problem: Problem[Any], piece: Piece, root: Root
) -> Array:
    """Whether the event function comes to rest at its root.

    The derivative of the event's time is then one vanishing number over another.
    """
    if not isinstance(problem.control, Tolerance):
        # Fixed steps never close in on the edge.
        return jnp.array(False)
    of_y, of_companion = (
        change[root.which] for _, change in _values_and_changes(system, problem, piece)
    )
    zero, y0 = jnp.zeros_like(piece.end), system.split(problem.y0)
    initial = evaluate_events(system, problem, zero, y0)[root.which]
    slow = abs(of_y) * piece.end < _TOUCHING * abs(initial) * (piece.end - piece.start)
    slow &= ~of_function(system.events.steady, root.which)
    at_edge = root.at_edge | (abs(of_companion - of_y) > _RATE_MISMATCH * abs(of_y))
    if root.level is not None:
        slow &= root.level < 0
    return root.happened & ~root.was_pending & slow & at_edge


def time_error_at_edge(
    system: SteppedSystem, problem: Problem[Any], time: Array, state: Sample, root: Root
) -> Array:
    """How long the slower of y and y + ε would still take to reach the edge. It calls f once."""

    def remaining_time() -> Array:
        y = select(root.companion_first, state.ys, state.companion)
        slope = system.slope(problem, problem.time_in_span(time), y)
        motion = (jnp.ones_like(time), [scaled(problem.direction, k) for k in slope])
        values, rates = jax.jvp(lambda *x: evaluate_events(system, problem, *x), (time, y), motion)
        return _PARABOLA_DELAY * jnp.nan_to_num(abs(values / rates)[root.which], posinf=0)

    return system.if_any(root.at_edge, remaining_time, jnp.zeros_like(time))


def _values_and_changes(
    system: SteppedSystem, problem: Problem[Any], piece: Piece
) -> list[tuple[Array, Array]]:
    """For y and for y + ε: the event functions at the end of a step, and their change over it."""
    before, after, results = piece.before, piece.after, []
    for old, new in ((before.ys, after.ys), (before.companion, after.companion)):
        values = evaluate_events(system, problem, piece.end, new)
        results.append((values, values - evaluate_events(system, problem, piece.start, old)))
    return results
