"""What the monitors conclude about a run that has ended."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from gee_jax._arrays import Array, Arrays, Case, first_code


class OutputErrors(NamedTuple):
    """Three sizes, each in units of the user's tolerance, at the output where it is largest.

    Attributes:
        error: ε. It is needed only for dense output, since other outputs hold their own ε.
        noise: The rounding error that ε misses.
        step_tolerance: The tolerance of the steps nearby, which is larger where y passes zero.
    """

    error: Array
    noise: Array
    step_tolerance: Array


class HiddenErrors(NamedTuple):
    """The signs of errors that neither the outputs nor ε show. `GlobalTol` needs them.

    Attributes:
        at_outputs: The errors and tolerances at the outputs.
        graze: About 1 or more if the exact solution may have other events than y has.
        lost: The largest ε of an entry that lost its digits below the tolerance, in tolerances.
        seeds: For each entry of y that rose from near `atol`, the size that it rose from; otherwise
            infinity. It is 0 if no digit of that size was right.
        longest_step: The length of the longest step.
        half_step_error: The largest local error of y + ε in an implicit method's half steps, in
            this pass's tolerances. It is None for an explicit method.
    """

    at_outputs: OutputErrors
    graze: Array
    lost: Array
    seeds: Arrays
    longest_step: Array
    half_step_error: Array | None


class Diagnosis(NamedTuple):
    """The monitors' conclusions. Each monitor receives those of the monitors before it.

    Attributes:
        code: The status of the run.
        evals: The calls of f that the monitors made.
        held_back: About how many steps were limited by stability.
        unlocated: How many jumps in f the steps have crossed, if that was counted.
        coincidences: How many places may lack a derivative, if that was counted.
        rough: Whether a step met what may be a jump or a kink in f.
        self_feeding: Whether some growth has fed itself.
        probe_scale: The factor on the probe's tolerance that would make its error small enough.
        failed_at: The time at which the failure began, if that was before the run ended.
        hidden_errors: What `GlobalTol` needs to know besides the outputs.
    """

    code: Array
    evals: Array
    held_back: ArrayLike = np.int32(0)
    unlocated: ArrayLike = np.int32(0)
    coincidences: ArrayLike = np.int32(0)
    rough: ArrayLike = False
    self_feeding: ArrayLike = False
    probe_scale: ArrayLike = 1.0
    failed_at: Array | None = None
    hidden_errors: HiddenErrors | None = None

    def with_status(self, *cases: Case) -> "Diagnosis":
        """Replace the status with that of the first case that holds, if any does."""
        return self._replace(code=first_code(*cases, otherwise=self.code))

    def with_evals(self, evals: Array) -> "Diagnosis":
        """Count further calls of f."""
        return self._replace(evals=self.evals + evals)
