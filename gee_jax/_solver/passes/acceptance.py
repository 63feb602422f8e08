"""The rule by which `GlobalTol` accepts a pass. All sizes are in units of the user's tolerance.

    exact − y = ε + (exact − (y + ε))

The second term is the error of the companion y + ε, which ε cannot see. It is bounded by how far
y + ε moved between two passes on different steps, and that needs no trust in ε. Two more errors
escape both: rounding inside f, and a step across a kink. A pass is accepted if all four fit in the
tolerance, no event is in doubt, and no component has grown from an unknown seed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._arrays import Array
from gee_jax._solver.core.roundings import NOISE_ROUNDINGS
from gee_jax._solver.steppers.protocol import MethodInfo

# In the asymptotic range, ε is within a tenth of the true error (docs/benchmarks.md).
ERROR_MARGIN = 1.1
# The discrepancy is the companion's old error less its new one. If that error shrank by a third
# or more, the new one is at most this many discrepancies. A pass tightens by more than that.
_UNCONFIRMED_REMAINDER = 2.0
# But the new error is taken as at most this many discrepancies, however few steps were added.
_MOST_REMAINDER = 8.0
# The discrepancy is also about the error of the earlier pass's estimate. If it is under this share
# of that estimate, the earlier pass was in the asymptotic range, and errors shrink at their order.
_CONFIRMING_SHARE = 0.25
# In the asymptotic range the companion's error shrinks faster than ε. It is taken to shrink only
# by this power of ε's factor, since its leading term may have been small by chance.
_SHRINKAGE_POWER = 0.75
# An event function is sure to miss zero if it stays this many of its errors away.
GRAZE_MARGIN = 2.0
# The earlier pass shows better how errors are amplified, being further from rounding. But it may
# have suffered from a seed, so it counts for at most this many times what this one shows.
_MOST_DISAGREEMENT = 30.0
# A step across a kink errs by a few times its estimated error, and ε misses that. This many are
# set aside if a step showed a sign of a kink, and if none did. Both were fitted to random kinks.
_SEEN_KINK, _UNSEEN_KINK = 5.0, 2.0
# If f can hide nothing, only this many are set aside, for steps too long for ε to be sharp.
_NO_KINK = 0.05


class Evidence(NamedTuple):
    """What is known of a pass, and of the one before it.

    Attributes:
        error, last_error: The largest ε of each; NaN for a pass that failed, or was never made.
        scale, last_scale: The local tolerance of each.
        discrepancy, last_discrepancy: The largest change in y + ε that each has made.
        steps, last_steps: How many steps each took.
        rounding: The spacing of numbers at the solution's peak.
        noise: The rounding that has gathered in the outputs, if y does not amplify it.
        rough: Whether any pass has met what may be a jump or a kink in f.
        step_tolerance: How much looser the steps near an output are held than the output itself.
        half_step_error, last_half_step_error: The largest local error in an implicit half step of
            each, over its local tolerance.
        graze: The largest ratio of an event function's error to its clearance from zero.
        self_feeding: Whether some growth has fed itself.
        lost: The largest ε of a component that lost its digits below the tolerance.
        seed_is_unknown: Whether such a component has grown far above the tolerance.
    """

    error: Array
    last_error: Array
    scale: Array
    last_scale: Array
    discrepancy: Array
    last_discrepancy: Array
    steps: Array
    last_steps: Array
    rounding: Array
    noise: Array
    rough: Array
    step_tolerance: Array
    half_step_error: Array
    last_half_step_error: Array
    graze: Array
    self_feeding: Array
    lost: Array
    seed_is_unknown: Array

    @property
    def grazes(self) -> Array:
        """Whether the exact solution may have other events than y has."""
        return GRAZE_MARGIN * self.graze > 1


class Budget(NamedTuple):
    """Bounds on the four parts of a pass's error. A first pass has NaN here."""

    estimate: Array
    companion: Array
    rounding: Array
    kinks: Array


def is_accepted(evidence: Evidence, parts: Budget) -> Array:
    """Whether the pass holds the tolerance. A first pass never does."""
    fits = parts.estimate + parts.companion + parts.rounding + parts.kinks <= 1
    return fits & ~evidence.grazes & (evidence.lost <= 1)


def budget(evidence: Evidence, method: MethodInfo, may_hide: bool) -> Budget:
    """Bound each part of the error. `may_hide` says whether a step may pass over a detail of f."""
    # Each step's rounding is amplified as its local error was, but adds up as a random walk.
    earlier, now = evidence.last_error / evidence.last_scale, evidence.error / evidence.scale
    amplification = jnp.minimum(earlier, _MOST_DISAGREEMENT * now) / jnp.sqrt(evidence.steps)
    unseen = _UNSEEN_KINK if may_hide else _NO_KINK
    # The half steps of an implicit method show the size of a kink, or of a ripple that they damp.
    seen = evidence.half_step_error if method.implicit else jnp.asarray(evidence.rough, now.dtype)
    reserve = jnp.maximum(_SEEN_KINK * seen, unseen) * evidence.step_tolerance
    return Budget(
        estimate=ERROR_MARGIN * evidence.error,
        companion=_companion_error(evidence, method, may_hide),
        rounding=evidence.noise + evidence.rounding * amplification,
        kinks=reserve * evidence.scale,
    )


def _companion_error(evidence: Evidence, method: MethodInfo, may_hide: bool) -> Array:
    if not method.companion_leads:
        # If y's error leaks into the companion, the companion converges unevenly, and may stand
        # still between two passes. If y's leading error lacks a term, ε confirms nothing. So the
        # last three passes must agree.
        return _UNCONFIRMED_REMAINDER * jnp.maximum(evidence.discrepancy, evidence.last_discrepancy)
    estimate = evidence.last_error
    if method.implicit and not may_hide:
        # Stiff entries forget their errors, so ε may be small at all outputs by chance. The error
        # of the companion is then a local one of its half steps, which the tolerance does set.
        estimate = jnp.maximum(estimate, evidence.last_half_step_error * evidence.last_scale)
    confirmed = evidence.discrepancy <= _CONFIRMING_SHARE * estimate
    # A local tolerance near the rounding of y no longer sets the error.
    confirmed &= evidence.scale > NOISE_ROUNDINGS * evidence.rounding
    # The tolerance does not set the steps that follow a seed, so their errors shrink less.
    confirmed &= ~evidence.self_feeding
    shrinkage = jnp.fmax(evidence.error / evidence.last_error, evidence.scale / evidence.last_scale)
    shrunk = jnp.minimum(_UNCONFIRMED_REMAINDER * shrinkage**_SHRINKAGE_POWER, 1)
    # If the error shrank by a factor r, what is left is 1/(r − 1) of the change. Where hardly any
    # steps were added, r is near 1 whatever the tolerances say.
    factor = (evidence.steps / evidence.last_steps) ** method.order
    unrefined = 1 / jnp.maximum(factor - 1, 1 / _MOST_REMAINDER)
    remainder = jnp.where(confirmed, shrunk, _UNCONFIRMED_REMAINDER)
    return evidence.discrepancy * jnp.maximum(remainder, unrefined)
