"""The rule by which `GlobalTol` believes a pass. All sizes are in units of the user's tolerance.

    exact − y = ε + (exact − (y + ε))

The second term is the companion's error, which ε cannot see. It is bounded by how far y + ε moved
between two passes on different steps, and that needs no trust in ε. Two more errors escape both:
rounding inside f, and a step across a kink. A pass is accepted if all four fit in the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gee_jax._solver.arrays import Array

# In the asymptotic range, ε is within a tenth of the true error (docs/benchmarks.md).
ERROR_MARGIN = 1.1
# The discrepancy is the companion's old error less its new one. If that error shrank by a third
# or more, the new one is at most this many discrepancies. A pass tightens by more than that.
_UNCONFIRMED_REMAINDER = 2.0
# The discrepancy is also about the error of the earlier pass's estimate. If it is under this share
# of that estimate, the earlier pass was in the asymptotic range, and errors shrink at their order.
_CONFIRMING_SHARE = 0.25
# Local tolerances within this many roundings of y no longer set the error, so nothing is confirmed.
_CLEAR_OF_ROUNDING = 10.0
# In the asymptotic range the companion's error shrinks faster than ε. It is taken to shrink only
# by this power of ε's factor, since its leading term may have been small by chance.
_SHRINKAGE_POWER = 0.75
# A result is rounded by up to half of the spacing of numbers.
_LAST_ROUNDING = 0.5
# A step across a kink errs by a few times its local tolerance, and ε misses that. This many are
# set aside if the controller saw a sign of one, and if not. Both were fitted to random kinks.
_SEEN_KINK, _UNSEEN_KINK = 5.0, 2.0


class Evidence(NamedTuple):
    """What is known of a pass, and of the one before it.

    Attributes:
        error, last_error: The largest ε of each; NaN for a pass that failed, or was never made.
        scale, last_scale: The local tolerance of each.
        discrepancy: The largest change in y + ε between them.
        rounding: The spacing of numbers at the solution's peak.
        steps: How many steps this pass took.
        rough: Whether any pass has met what may be a jump or a kink in f.
    """

    error: Array
    last_error: Array
    scale: Array
    last_scale: Array
    discrepancy: Array
    rounding: Array
    steps: Array
    rough: Array


class Budget(NamedTuple):
    """The four parts of a pass's error. A first pass has NaN here, and is never accepted."""

    estimate: Array
    companion: Array
    rounding: Array
    kinks: Array

    @property
    def fits(self) -> Array:
        """Whether the pass holds the tolerance."""
        return self.estimate + self.companion + self.rounding + self.kinks <= 1


def budget(evidence: Evidence) -> Budget:
    """Bound each part of the error."""
    error, last_error, scale, last_scale, discrepancy, rounding, steps, rough = evidence
    confirmed = (discrepancy <= _CONFIRMING_SHARE * last_error) & (
        scale > _CLEAR_OF_ROUNDING * rounding
    )
    shrinkage = jnp.fmax(error / last_error, scale / last_scale)
    shrunk = jnp.minimum(_UNCONFIRMED_REMAINDER * shrinkage**_SHRINKAGE_POWER, 1)
    # Each step's rounding is amplified as its local error was, but adds up as a random walk.
    amplification = last_error / last_scale / jnp.sqrt(steps.astype(error.dtype))
    return Budget(
        estimate=ERROR_MARGIN * error,
        companion=discrepancy * jnp.where(confirmed, shrunk, _UNCONFIRMED_REMAINDER),
        rounding=rounding * (_LAST_ROUNDING + amplification),
        kinks=jnp.where(rough, _SEEN_KINK * scale, _UNSEEN_KINK * scale),
    )
