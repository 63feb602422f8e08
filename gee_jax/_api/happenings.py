"""From `event=` and `impulses=` to the functions to trace, and the plan's part in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gee_jax._api.events import Event, Impulses, SteadyState
from gee_jax._api.state import as_array
from gee_jax._api.times import Span, Times, on_host
from gee_jax._api.values import ImpulseTimes, read_times
from gee_jax._methods.numbers import whole_number
from gee_jax._solver.arrays import Shape, bytes_of
from gee_jax._solver.plan import Trigger
from gee_jax._solver.program import Program

# By default all records of crossings take this much memory, with this many slots at least and most.
_RECORD_BYTES, _FEWEST_SLOTS, _MOST_SLOTS = 1 << 26, 256, 1024
# A large state gets fewer, down to this many.
_LEAST_SLOTS = 16


class Happenings(NamedTuple):
    """`steady` says which events stand for a `SteadyState`."""

    events: list[Event]
    steady: list[bool]
    impulses: Impulses | None

    @classmethod
    def of(cls, f: Any, event: Any, impulses: Any) -> "Happenings":
        """From a call's arguments."""
        given = [] if event is None else event if type(event) in (list, tuple) else [event]
        steady = [isinstance(each, SteadyState) for each in given]
        events = [
            each.as_event(f) if rests else each if isinstance(each, Event) else Event(each)
            for each, rests in zip(given, steady)
        ]
        if not (impulses is None or isinstance(impulses, Impulses)):
            raise TypeError(f"impulses is {impulses!r:.60}. Give gee.Impulses(ts, function).")
        return cls(events, steady, impulses if impulses and np.size(impulses.ts) else None)

    @property
    def functions(self) -> dict[str, Any]:
        """By their names in a plan."""
        return {
            "event": tuple(each.function for each in self.events) or None,
            "reset": tuple(each.reset for each in self.events if each.reset) or None,
            "impulse": self.impulses and self.impulses.function,
        }

    @property
    def can_end(self) -> bool:
        """Whether an event may end the solve."""
        return any(each.last for each in self.events)

    def triggers(self, program: Program | None) -> tuple[Trigger, ...]:
        """Given the traced event functions."""
        return tuple(
            Trigger(int(each.direction), each.last, bool(each.reset), rests, gap.size)
            for each, rests, gap in zip(
                self.events, self.steady, program.outputs if program else ()
            )
        )

    def slots(self, given: Any, state: Sequence[Shape], size: int | None) -> int:
        """How many crossings the solver records: none if the first is sure to end the solve."""
        if given is not None:
            given = whole_number(given, "max_crossings", 1, 10**9)
        if all(each.last == 1 for each in self.events):
            return 0
        fitting = _RECORD_BYTES // (2 * bytes_of(state) + 24)
        slots = min(max(fitting // (size or 1), _FEWEST_SLOTS), _MOST_SLOTS)
        if all(each.last for each in self.events):
            slots = sum(each.last - 1 for each in self.events) + 1
        return given or min(slots, max(fitting, _LEAST_SLOTS))

    def times(self, axis: Any, span: Span) -> tuple[ImpulseTimes | None, ImpulseTimes | None]:
        """Those of the impulses, and their batch axes."""
        if self.impulses is None:
            return None, None
        ts, axis = as_array(self.impulses.ts), axis.ts if isinstance(axis, Impulses) else axis
        times, axes = read_times("impulses", ts if ts.ndim else ts[None], axis), Times(axis, axis)
        if _in_order(times, axis, span):
            return ImpulseTimes(times, None), ImpulseTimes(axes, None)
        return ImpulseTimes(None, times), ImpulseTimes(None, axes)


def _in_order(times: Times, axis: int | None, span: Span) -> bool:
    known = on_host((times.value, span))
    if known is None:
        return False
    with np.errstate(invalid="ignore"):
        directions = np.unique(known[1].direction)
        rows = np.nan_to_num(directions[:1].sum() * known[0], nan=np.inf)
        return len(directions) == 1 and bool(
            (np.diff(rows, axis=0 if axis in (1, -1) else -1) >= 0).all()
        )
