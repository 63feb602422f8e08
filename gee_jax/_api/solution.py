"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.dense import DenseOutput
from gee_jax._api.frames import without_tables
from gee_jax._api.rows import data_frame, picked
from gee_jax._api.times import on_host
from gee_jax._status import Status

# A summary speaks of stiffness once it held back this many steps, and this share of them.
_MANY_HELD, _HELD_SHARE = 200, 0.3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stats:
    """The work done.

    Attributes:
        passes: How often the span was solved; more than once only under `GlobalTol`.
        steps, rejected, evals: Accepted steps, rejected ones and calls of f, in all passes.
        last_pass_evals: The calls of f in the pass that gave the result.
        jacobians: The Jacobians of a stiff method, each with its factorisation. 0 if none was used.
        held_back: About how many steps of an explicit method's last pass stiffness held back.
        unlocated: Under a derivative, the jumps in f that steps crossed, whose terms it lacks.
        coincidences: Under a derivative, the places where there may be none, as where two jumps
            fall on one instant. `grad_with_error` tests them. It is None for a model that has no
            such place.
    """

    steps: jax.Array
    rejected: jax.Array
    evals: jax.Array
    passes: jax.Array
    last_pass_evals: jax.Array
    jacobians: jax.Array | None = None
    held_back: jax.Array | None = None
    unlocated: jax.Array | None = None
    coincidences: jax.Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Crossings:
    """Every crossing of an event function, in order, along a leading axis. The rest is NaN.

    Attributes:
        count: How many there were.
        index: Which function crossed, counted through all entries of all events; -1 in the rest.
        t, y: The time, and the state then, before any reset.
        t_error, y_error: The estimates of the exact crossing's time and state, less `t` and `y`.
    """

    count: jax.Array
    index: jax.Array
    t: jax.Array
    t_error: jax.Array
    y: Any
    y_error: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EventResult:
    """The event that ended a solve. If there was none, `index` is -1 and the rest is NaN.

    Attributes:
        index: Which of the event functions it was.
        t, y: Its time, and the state then.
        t_error, y_error: The estimates of the exact event's time and state, less `t` and `y`.
    """

    index: jax.Array
    t: jax.Array
    t_error: jax.Array
    y: Any
    y_error: Any

    @property
    def occurred(self) -> jax.Array:
        """Whether an event ended the solve."""
        return self.index >= 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A solution with its global error. In a batch, every array gains a leading axis.

    `len(sols)` counts a batch's trajectories. `sols[i]` is one of them, and a slice, a mask or an
    array of numbers gives a smaller batch.

    Attributes:
        ts: The saved times.
        ys: Like y0, with a leading axis of times in each leaf. NaN where it was not reached.
        errors: Like `ys`: the estimate of exact − ys.
        ok: Whether the solve succeeded.
        status: How it ended, and if it failed, why.
        stats: The work done.
        event: The event that ended the solve, if `event` was given.
        dense: The interpolant, if `dense=True` was given. See `evaluate`.
        crossings: All of its events' crossings, if `event` was given.
    """

    ts: jax.Array
    ys: Any
    errors: Any
    ok: jax.Array
    status: Status
    stats: Stats
    event: EventResult | None = None
    dense: DenseOutput | None = None
    crossings: Crossings | None = None

    @property
    def corrected(self) -> Any:
        """ys + errors, which is one order more accurate than `ys`."""
        return jax.tree.map(lambda y, error: y + error, self.ys, self.errors)

    def evaluate(self, t: Any) -> "Solution":
        """The same solution at other times. It needs `dense=True`.

        Args:
            t: A number or an array. The values are NaN outside what was solved.
        """
        if self.dense is None:
            raise ValueError("this solution has no dense output. Solve with dense=True.")
        ts, ys, errors = self.dense.at(without_tables(t))
        return dataclasses.replace(self, ts=ts, ys=ys, errors=errors)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each trajectory and saved time.

        Its columns are `trajectory`, `t`, `y[i]`, `error[i]`, `ok`, `status`, `steps`, and with
        events `crossings`. A dict's entries are named as in `y.angle`, and a complex value takes
        two columns. `status` has each trajectory's own words.
        """
        return data_frame(self)

    def __len__(self) -> int:
        if not jnp.ndim(self.ok):
            raise TypeError("this solution is one trajectory, and no batch. Read its ts and ys.")
        return len(self.ok)

    def __getitem__(self, index: Any) -> "Solution":
        return picked(self, len(self), index)

    def __bool__(self) -> bool:
        return True  # As any object is, whatever its length. Success is `ok`.

    def __repr__(self) -> str:
        known = on_host((self.ok, self.stats, self.errors))
        if known is None or known[0].dtype != bool:
            return f"Solution(ts={self.ts}, ...)"
        ok, stats, errors = known
        sizes = [np.fmax.reduce(abs(e), axis=None, initial=np.nan) for e in jax.tree.leaves(errors)]
        head = "Solution" + (f" of {ok.size:,} trajectories, {ok.sum():,} ok" if ok.ndim else "")
        steps, rejected, evals = (
            int(x.sum(dtype=np.int64)) for x in dataclasses.astuple(stats)[:3]
        )
        lines = [
            "status: " + str(self.status).replace("\n", "\n          "),
            f"steps: {steps:,} ({rejected:,} rejected, {evals:,} calls of f)",
            f"saved times: {jnp.shape(self.ts)[-1] if jnp.ndim(self.ts) > ok.ndim else 1:,}",
            f"largest error: {np.fmax.reduce(sizes):.3g}",
        ]
        if self.crossings and (count := on_host(self.crossings.count)) is not None:
            lines.append(f"crossings: {count.sum():,}")
        return "\n  ".join([head, *lines, *_on_stiffness(ok, stats)])


def _on_stiffness(ok: np.ndarray, stats: Stats) -> list[str]:
    def among(flags: np.ndarray) -> str:
        return f" in {flags.sum():,} of the trajectories" if flags.ndim else ""

    if stats.jacobians is None or stats.held_back is None:
        return []
    stiff = np.asarray(stats.jacobians > 0)
    held = ok & (stats.held_back * stats.passes > np.maximum(_MANY_HELD, _HELD_SHARE * stats.steps))
    lines = [f"a stiff method was used{among(stiff)}"] if stiff.any() else []
    if held.any():
        lines.append(f'stiffness held the steps back{among(held)}: method="auto" would be faster')
    return lines
