"""Reads `event=` and `impulses=`: the functions to trace, their options, and impulse times."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gee_jax._api.advice import STATE
from gee_jax._api.events import Event, Impulses, SteadyState, excess_motion
from gee_jax._api.model import TracedModel, WithExtras
from gee_jax._api.state import as_array
from gee_jax._api.times import Span, Times, on_host
from gee_jax._api.tracing import check_callable
from gee_jax._api.values import ImpulseTimes, read_times
from gee_jax._arrays import Shape, bytes_of
from gee_jax._methods.numbers import whole_number
from gee_jax._solver.core.model import EventOptions, Events, Motion

# By default all records of crossings take this much memory, with this many slots at least and most.
_RECORD_BYTES, _FEWEST_SLOTS, _MOST_SLOTS = 1 << 26, 256, 1024
# A large state gets fewer slots, down to this many.
_LEAST_SLOTS = 16


class JumpArguments(NamedTuple):
    """The events and impulses of a call. `steady` says which events stand for a `SteadyState`."""

    events: list[Event]
    steady: list[bool]
    impulses: Impulses | None

    @classmethod
    def of(cls, event: Any, impulses: Any) -> "JumpArguments":
        """Check the two arguments, and turn each form of event into an `Event`."""
        given = [] if event is None else event if type(event) in (list, tuple) else [event]
        steady = [isinstance(each, SteadyState) for each in given]
        events = [
            Event(partial(excess_motion, each), -1)
            if is_steady
            else each
            if isinstance(each, Event)
            else Event(each)
            for each, is_steady in zip(given, steady)
        ]
        if not (impulses is None or isinstance(impulses, Impulses)):
            raise TypeError(f"impulses is {impulses!r:.60}. Give gee.Impulses(ts, function).")
        return cls(events, steady, impulses if impulses and np.size(impulses.ts) else None)

    @property
    def functions(self) -> dict[str, Any]:
        """The functions to trace, by their names in `Model.programs`."""
        events: Any = tuple(each.function for each in self.events) or None
        resets: Any = tuple(each.reset for each in self.events if each.reset) or None
        if any(self.steady):
            check_callable(events, "event")
            events = WithExtras(self._event_values, lambda t, y, _: Motion(y, y, t, t))
        if any(_takes_fired(each.reset) for each in self.events):
            resets = WithExtras(self._resets, _fired_shapes)
        impulse = self.impulses and WithExtras(
            self.impulses.function, lambda *_: Shape((), np.int32)
        )
        return {"event": events, "reset": resets, "impulse": impulse}

    @property
    def signatures(self) -> list[tuple[str, Any, str]]:
        """The user's functions, each with its name and with what it is called."""
        own = [each for each, steady in zip(self.events, self.steady) if not steady]
        return [
            *(("event", each.function, STATE) for each in own),
            *(("reset", each.reset, STATE) for each in own),
            ("the function of impulses", self.impulses and self.impulses.function, f"{STATE}, i"),
        ]

    def _event_values(self, t: Any, y: Any, args: Any, motion: Motion) -> list[Any]:
        return [
            each.function(t, motion) if steady else each.function(t, y, args)
            for each, steady in zip(self.events, self.steady)
        ]

    def _resets(self, t: Any, y: Any, args: Any, fired: list[Any]) -> list[Any]:
        return [
            each.reset(t, y, args, **({"fired": own} if _takes_fired(each.reset) else {}))
            for each, own in zip(self.events, fired)
            if each.reset
        ]

    @property
    def can_end(self) -> bool:
        """Whether an event may end the solve."""
        return any(each.last for each in self.events)

    def traced_events(
        self, model: TracedModel, max_crossings: Any, batch_size: int | None
    ) -> Events | None:
        """The events as the solver takes them, or None if there are none."""
        slots = self._crossing_slots(max_crossings, model.shapes, batch_size)
        if not (function := model.programs.get("event")):
            return None
        options = tuple(
            EventOptions(
                int(each.direction),
                each.last,
                bool(each.reset),
                steady,
                values.size,
                _takes_fired(each.reset),
            )
            for each, steady, values in zip(self.events, self.steady, function.outputs)
        )
        return Events(function, model.programs.get("reset"), options, slots)

    def _crossing_slots(self, given: Any, state: Sequence[Shape], batch_size: int | None) -> int:
        """How many crossings the solver records. It is 0 if the first is sure to end the solve."""
        if given is not None:
            given = whole_number(given, "max_crossings", 1, 10**9)
        if all(each.last == 1 for each in self.events):
            return 0
        fitting = _RECORD_BYTES // (2 * bytes_of(state) + 24)
        slots = min(max(fitting // (batch_size or 1), _FEWEST_SLOTS), _MOST_SLOTS)
        if all(each.last for each in self.events):
            slots = sum(each.last - 1 for each in self.events) + 1
        return given or min(slots, max(fitting, _LEAST_SLOTS))

    def impulse_times(
        self, axis: Any, span: Span
    ) -> tuple[ImpulseTimes | None, ImpulseTimes | None]:
        """The times of the impulses, and their batch axes."""
        if self.impulses is None:
            return None, None
        ts, axis = as_array(self.impulses.ts), axis.ts if isinstance(axis, Impulses) else axis
        times, axes = read_times("impulses", ts if ts.ndim else ts[None], axis), Times(axis, axis)
        if _are_in_order(times, axis, span):
            return ImpulseTimes(times, None), ImpulseTimes(axes, None)
        return ImpulseTimes(None, times), ImpulseTimes(None, axes)


def _are_in_order(times: Times, axis: int | None, span: Span) -> bool:
    """Whether the times are known to run from t0 to t1 in every trajectory."""
    known = on_host((times.value, span))
    if known is None:
        return False
    with np.errstate(invalid="ignore"):
        directions = np.unique(known[1].direction)
        rows = np.nan_to_num(directions[:1].sum() * known[0], nan=np.inf)
        return len(directions) == 1 and bool(
            (np.diff(rows, axis=0 if axis in (1, -1) else -1) >= 0).all()
        )


def _takes_fired(reset: Any) -> bool:
    try:
        return reset is not None and "fired" in inspect.signature(reset).parameters
    except ValueError:  # A built-in function may have no signature.
        return False


def _fired_shapes(t: Shape, y: Sequence[Shape], programs: dict[str, Any]) -> list[Shape]:
    return [Shape(values.shape, bool) for values in programs["event"].outputs]
