"""Noticing that stability, and not accuracy, sets an explicit method's steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, at_least, select
from gee_jax._solver.steppers.protocol import STIRRED_CHANGE, Trial
from gee_jax._solver.system import System


class _Sign(NamedTuple):
    """Δt·|λ| is past a `share` of the stability interval, while y itself would allow longer steps.

    That is, its second difference is under `curvature` times its first, plus `wobble` tolerances.
    """

    share: float
    curvature: float
    wobble: float


# A stiff method would gain nothing where y curves more, and a fast mode at the edge wobbles less.
_AT_THE_EDGE = _Sign(share=0.6, curvature=0.05, wobble=200.0)
# Stability ends sooner for a fast oscillation, and at tight tolerances stiffness spoils the order
# before it limits the step. A stiff method then needs short steps too.
_NEARLY_STRAIGHT = _Sign(share=0.05, curvature=0.005, wobble=10.0)
# Looking costs a tenth of a step, so it is done once in this many attempts; and in this many where
# nothing but the summary depends on it. Both are powers of two.
_PERIOD, _SUMMARY_PERIOD = 16, 64
# Either sign may show by chance. A streak gains this much for the first and 1 for the second, and
# loses this much for neither. At this length it means stiffness.
_CLEAR, _STREAK = 2, 6
# A stiff solve starts over, and its steps cost several explicit ones. So it takes over only if this
# many steps are left at least, and this many times those taken.
_FEWEST_LEFT, _RESTART = 150, 2


class Stiffness(NamedTuple):
    """The current streak, and about how many attempts were held back."""

    streak: Array
    held: Array


def first_stiffness(system: System) -> Stiffness | None:
    """None where no record is kept, as on an accelerator, unless the method hangs on it."""
    plan = system.plan
    wanted = plan.hands_over or system.lanes.spares_state
    explicit = plan.stepper.signal_ignores_error and not plan.stepper.implicit
    return Stiffness(jnp.int32(0), jnp.int32(0)) if wanted and explicit else None


def noted(
    system: System,
    past: Stiffness | None,
    attempts: Array,
    weighed: Callable[[Arrays], Array],
    dt: Array,
    trial: Trial,
) -> Stiffness | None:
    """The record after an attempt. `weighed` is the norm in its tolerances."""
    if past is None or (stirring := trial.stirring) is None:
        return past
    period = _PERIOD if system.plan.hands_over else _SUMMARY_PERIOD

    def looked() -> Stiffness:
        stirred = at_least(weighed(trial.signal), STIRRED_CHANGE * weighed(trial.change))
        at_edge = system.plan.stepper.stability_interval * weighed(lax.stop_gradient(stirring()))
        bend, motion = dt * weighed(trial.bend), weighed(trial.increment)
        clear, likely = (
            (stirred > sign.share * at_edge) & (bend < sign.wobble + sign.curvature * motion)
            for sign in (_AT_THE_EDGE, _NEARLY_STRAIGHT)
        )
        gain = jnp.where(clear, jnp.int32(_CLEAR), jnp.where(likely, jnp.int32(1), -_CLEAR))
        held = past.held + jnp.where(clear | likely, jnp.int32(period), 0)
        return Stiffness(jnp.clip(past.streak + gain, 0, _STREAK), held)

    # Most stiff problems are so from the start.
    mask = jnp.where(attempts < 2 * _PERIOD, jnp.int32(period // 2), period) - 1
    due = attempts & mask == mask
    return select(due, looked() if system.lanes.waits else system.if_any(due, looked, past), past)


def is_worth_leaving(
    record: Stiffness | None, attempts: Array, dt: Array, remaining: Array, max_steps: int
) -> Array | bool:
    """Whether a stiff method would finish sooner, or this one not at all."""
    if record is None:
        return False
    taken = attempts.astype(dt.dtype)
    affordable = jnp.minimum(jnp.maximum(_RESTART * taken, _FEWEST_LEFT), (max_steps - taken) / 2)
    return (record.streak == _STREAK) & (remaining > affordable * dt)
