"""Why a solve ended, in words that a person can act on."""

import dataclasses
import enum
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_FLOAT64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and give y0 in float64'


class Code(enum.IntEnum):
    """The values of `Status.code`. Result files store them, so they never change."""

    OK = 0
    EVENT = 1
    MAX_STEPS = 2
    STIFF = 3
    NOT_FINITE = 4
    STEP_UNDERFLOW = 5
    DT_MIN = 6
    LARGE_ERROR = 7
    ROUNDING_FLOOR = 8
    CHAOS = 9
    NOT_CONVERGED = 10
    CARRIED_ERROR = 11
    TIME_RESOLUTION = 12
    BAD_Y0 = 13
    BAD_SPAN = 14
    BAD_STEPS = 15
    BAD_SAVE_AT = 16
    INTERRUPTED = 17
    SMALL_SEED = 18
    SINGULAR = 19
    GRAZE = 20
    INCONSISTENT = 21
    PILE_UP = 22
    MAX_CROSSINGS = 23
    NO_EVENT = 24
    UNSTABLE_METHOD = 25
    NO_STIFF_METHOD = 26


MESSAGES = {
    Code.OK: "ok",
    Code.EVENT: "ok: an event ended the solve{at}",
    Code.MAX_STEPS: "max_steps is too few: stopped{at}. Raise max_steps, or ask for less accuracy.",
    Code.STIFF: "the problem looks stiff: stability held the steps small, and the solve ended"
    '{at}. Give method="auto", which takes a stiff method where one is needed.',
    Code.NOT_FINITE: "the solution is not finite (NaN or infinite) after the step{at}. It blows "
    "up, or f is undefined there, or a fixed step is too large. Check f, or take smaller steps; "
    'with an explicit method the cause may be stiffness, for which there is method="auto".',
    Code.STEP_UNDERFLOW: "the step size underflowed{at}: the solution blows up or f is singular "
    "there. End the span earlier, or list a discontinuity in stops.",
    Code.DT_MIN: "the tolerance needs a step below dt_min{at}. Lower dt_min, or loosen it.",
    Code.LARGE_ERROR: "the error has grown as large as the solution itself, as in chaos or "
    "instability, where the solution blows up, or where steps are too long for the method to be "
    "stable. It ended{at}. Tighten the tolerance, take smaller steps, or shorten the span.",
    Code.ROUNDING_FLOOR: "the tolerance is below the rounding floor of the state's precision. "
    f"Loosen rtol and atol, or, in float32, {_FLOAT64}.",
    Code.CHAOS: "errors grow too fast (chaos or instability) for any steps within the precision "
    "and max_steps to meet the tolerance. Shorten the span, or loosen the tolerance.",
    Code.NOT_CONVERGED: "successive passes do not agree to the tolerance, so the error estimate "
    "cannot be trusted. If f is not smooth, list its discontinuities in stops.",
    Code.CARRIED_ERROR: "error0 alone grows past the tolerance. Solve the earlier span more "
    "accurately, or loosen the tolerance.",
    Code.TIME_RESOLUTION: "t is too far from zero for the state's precision to resolve the times "
    f"that f needs. Shift time so that the span starts near 0, or, in float32, {_FLOAT64}.",
    Code.BAD_Y0: "y0 or error0 is not finite (NaN or infinite){at}. Give finite values.",
    Code.BAD_SPAN: "t_span is not finite. Give finite times, or an event that ends the solve.",
    Code.BAD_STEPS: "steps is invalid. Tolerances (rtol, atol), step sizes (dt) and counts must be "
    "positive and finite, and a Grid must run in order from t0 to t1.",
    Code.BAD_SAVE_AT: "save_at is not sorted from t0 to t1, or lies outside t_span. Correct it.",
    Code.INTERRUPTED: "the solve was interrupted, as by Ctrl-C. Run it again.",
    Code.SMALL_SEED: "a component grew from below atol, where it had no correct digit, and the "
    "solve ended{at}. Lower atol below its smallest value, or solve for its logarithm.",
    Code.SINGULAR: "the steps go back and forth over one spot{at}: f is singular there, or the "
    "solution slides along a switch in f. End the span earlier or with an event, or smooth f.",
    Code.GRAZE: "an event function comes too near zero to tell whether it crosses, or y too near a "
    "threshold in a reset or an impulse, or a reset too near a saved time or another jump to tell "
    "which comes first. Move that level or that time a little.",
    Code.INCONSISTENT: "y is inconsistent with the algebraic equations that the singular mass "
    "matrix leaves{at}. At t0, give settle=True or a y0 that meets them, and check that they fix y "
    "(not an index above 1). After a jump, y's branch of their solutions has ended: let a reset or "
    "an impulse set the algebraic variables near another.",
    Code.PILE_UP: "crossings pile up without end{at}, as when a bouncing ball comes to rest. End "
    "the solve before that, or let the reset change to a state at rest.",
    Code.MAX_CROSSINGS: "the record of crossings is full{at}. Raise max_crossings, unless they "
    "pile up without end.",
    Code.NO_EVENT: "t1 is infinite, and no event ended the solve. Give a finite t1, or check the "
    "event.",
    Code.UNSTABLE_METHOD: "the method itself amplified the error, as this one does in a long "
    'oscillation, and y has no correct digit left. Give method="gee6s", which is '
    "stable there, or take shorter steps.",
    Code.NO_STIFF_METHOD: "the problem looks stiff, and the solve ended{at}, since the stiff "
    'method cannot take this model. Raise max_steps, or give method="stiff" to be told what stands '
    "in its way.",
}


class SolveError(RuntimeError):
    """A solve with `throw=True` failed. The message is its status."""


class SolveWarning(RuntimeWarning):
    """Some trajectories of a batch failed."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Status:
    """How a solve, or each solve of a batch, ended. `str(status)` says it in words.

    As an array, or as a column of a data frame, it has the words of each trajectory.

    Attributes:
        code: Integers, named by `Code`.
        t: The time reached.
    """

    code: jax.Array
    t: jax.Array

    def __getitem__(self, index: Any) -> "Status":
        return Status(np.asarray(self.code)[index], np.asarray(self.t)[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Iterator["Status"]:
        return map(self.__getitem__, range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        codes, times = np.asarray(self.code), np.asarray(self.t)
        words, own = np.empty(codes.shape, object), codes != int(Code.OK)
        words[...] = message(Code.OK)
        words[own] = list(map(message, codes[own].tolist(), times[own].tolist()))
        return words.astype(dtype or object)

    def __contains__(self, words: str) -> bool:
        return words in str(self)

    def __str__(self) -> str:
        if not isinstance(self.code, jax.Array | np.ndarray | np.generic) or isinstance(
            self.code, jax.core.Tracer
        ):
            return "not yet computed"
        if not getattr(self.code, "is_fully_addressable", True):
            return "spread over several processes"
        if not self.code.ndim:
            return message(int(self.code), float(self.t))
        counts = Counter(np.asarray(self.code).ravel().tolist())
        return "\n".join(f"{n:,} × {message(code)}" for code, n in sorted(counts.items()))

    def __repr__(self) -> str:
        return f"Status({str(self)!r})"


def message(code: int, t: float | None = None) -> str:
    """The words for one code, with the time reached if it is given."""
    return MESSAGES[Code(code)].format(at="" if t is None else f" at t = {t:.9g}")


def succeeded(code: Any) -> Any:
    """Whether each code means success."""
    return code <= int(Code.EVENT)
