"""The user's functions as traced programs, and what is known about them before a solve."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Shape, look_up
from gee_jax._tracing.program import Program
from gee_jax._tracing.switches import (
    Switches,
    discontinuities,
    kinks,
    own_positions,
    switches_in_time,
)


class EventOptions(NamedTuple):
    """The options of one of the user's events.

    Attributes:
        direction: The sign of the crossings that count, or 0 for both signs.
        terminal: The number of the crossing that ends the solve, or 0 if none does.
        resets: Whether a crossing changes the state.
        steady: Whether the event marks a steady state. Such an event may occur at t0, and its
            exact time hardly matters.
        size: How many event functions it has. Each entry of its value is one function.
        takes_fired: Whether its reset is told which entries have crossed.
    """

    direction: int
    terminal: int
    resets: bool
    steady: bool
    size: int
    takes_fired: bool


@dataclasses.dataclass(frozen=True)
class Events:
    """All events of a solve. The arrays below have one entry for each event function.

    Attributes:
        function: Returns the values of the event functions, in one array for each event. If an
            event is `steady`, it takes the leaves of a `Motion` after those of y.
        reset: Returns the state after each event that has a reset, one state after another. If an
            event `takes_fired`, it takes an array of booleans for each event after y's leaves.
        options: The options of each event.
        max_crossings: How many crossings can be recorded; 0 if the first one ends the solve.
    """

    function: Program
    reset: Program | None
    options: tuple[EventOptions, ...]
    max_crossings: int

    @property
    def owners(self) -> np.ndarray:
        """The number of the event that each function belongs to."""
        sizes = [event.size for event in self.options]
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    @property
    def directions(self) -> np.ndarray:
        """The sign of the crossings that count for each function."""
        return np.array([event.direction for event in self.options])[self.owners]

    @property
    def resets(self) -> np.ndarray:
        """Whether a crossing of each function changes the state."""
        return np.array([event.resets for event in self.options])[self.owners]

    @property
    def steady(self) -> np.ndarray:
        """Whether each function marks a steady state."""
        return np.array([event.steady for event in self.options])[self.owners]

    @property
    def takes_fired(self) -> np.ndarray:
        """Whether the reset of each function is told which entries have crossed."""
        return np.array([event.takes_fired for event in self.options])[self.owners]

    @property
    def can_end_solve(self) -> bool:
        """Whether any event is terminal."""
        return any(event.terminal for event in self.options)


class Motion(NamedTuple):
    """What the function of a steady state reads.

    Attributes:
        y, rates: The leaves of y and of y'.
        direction: The sign of t1 − t0.
        resolution: How far apart two times may lie that stand for the same instant.
    """

    y: Sequence[Any]
    rates: Sequence[Any]
    direction: Any
    resolution: Any


def of_function(table: np.ndarray, index: Array) -> Array:
    """The entry for one event function in an array of `Events`. The index may be traced."""
    return look_up(jnp.asarray(table), index)


@dataclasses.dataclass(frozen=True)
class Model:
    """The functions that pose a problem. Equal models share compiled code.

    Attributes:
        f: The right-hand side.
        save_fn: Maps a state to what is saved in its place.
        events: The events, if there are any.
        impulse: Returns the state after an impulse. It takes the impulse's number after y's leaves.
        lands_on_switches: Whether f switches between branches in time, and steps must end there.
        has_stops: Whether the user has listed times at which f jumps.
        has_mass: Whether there is a mass matrix, which may leave algebraic equations.
        differentiated: In a solve that is differentiated by parameters that move f's switches, the
            positions of all differentiated parameters.
    """

    f: Program
    save_fn: Program | None = None
    events: Events | None = None
    impulse: Program | None = None
    lands_on_switches: bool = False
    has_stops: bool = False
    has_mass: bool = False
    differentiated: frozenset[int] = frozenset()

    @property
    def programs(self) -> dict[str, Program]:
        """The user's functions, by the names of their arguments to `solve`."""
        event, reset = (self.events.function, self.events.reset) if self.events else (None, None)
        named = {"f": self.f, "event": event, "save_fn": self.save_fn}
        named |= {"reset": reset, "impulse": self.impulse}
        return {name: program for name, program in named.items() if program}

    @property
    def switches(self) -> Switches | None:
        """The switches of f that steps land on."""
        return switches_in_time(self.f) if self.lands_on_switches else None

    @property
    def max_crossings(self) -> int:
        """How many crossings of events can be recorded."""
        return self.events.max_crossings if self.events else 0

    def switches_moved_by(self, params: frozenset[int]) -> np.ndarray:
        """Whether each of `switches` depends on any of the parameters at these positions."""
        own, switches = own_positions(self.f, params), self.switches
        return switches.where(lambda level: level.reads_any(own)) if switches else np.zeros(0, bool)

    @property
    def event_levels(self) -> Switches | None:
        """The levels at which an event function may jump."""
        return discontinuities(self.events.function, len(self.state)) if self.events else None

    @property
    def event_kinks(self) -> Switches | None:
        """The levels at which an event function has a kink. The test for rest has very many."""
        if self.events is None or self.events.steady.any():
            return None
        return kinks(self.events.function, len(self.state))

    @property
    def reset_levels(self) -> Switches | None:
        """The levels at which a reset may jump."""
        reset = self.events and self.events.reset
        return discontinuities(reset, len(self.state)) if reset else None

    @property
    def has_corners(self) -> bool:
        """Whether y' may jump at the end of a step, at a switch or a stop."""
        return self.lands_on_switches or self.has_stops

    @property
    def state_jumps_with_f(self) -> bool:
        """Whether algebraic variables may jump at a switch or a stop."""
        return self.has_mass and self.has_corners

    @property
    def has_ties(self) -> bool:
        """Whether the solve may go on from an instant at which several event functions cross."""
        return self.events is not None and self.max_crossings > 0 and len(self.events.owners) > 1

    @property
    def has_pending_events(self) -> bool:
        """Whether an event can occur without a search: at t0, or right after another jump."""
        after_jumps = self.impulse or self.state_jumps_with_f or self.has_ties
        return self.events is not None and bool(after_jumps or self.events.steady.any())

    @property
    def has_coincidences(self) -> bool:
        """Whether the model may lack a derivative where two things fall together."""
        return (
            self.has_jumps
            or self.events is not None
            or self.f.takes_roots
            or self.takes_roots_outside_f
        )

    @property
    def takes_roots_outside_f(self) -> bool:
        """Whether `save_fn`, a reset or an impulse takes a root or a real power."""
        others = (self.programs.get(name) for name in ("save_fn", "reset", "impulse"))
        return any(program.takes_roots for program in others if program)

    @property
    def has_resets_or_impulses(self) -> bool:
        """Whether a function of the user's can change the state between two steps."""
        return bool(self.impulse or (self.events and self.events.reset))

    @property
    def has_jumps(self) -> bool:
        """Whether anything can happen between two steps, after which the solve goes on."""
        at_set_times = self.impulse or self.lands_on_switches or self.state_jumps_with_f
        return bool(at_set_times or self.max_crossings or self.has_pending_events)

    @property
    def has_effects(self) -> bool:
        """Whether any of the functions prints, calls back or uses a `jax.Ref`."""
        return any(program.jaxpr.effects for program in self.programs.values())

    @property
    def writes_refs(self) -> bool:
        """Whether any of the functions changes a `jax.Ref` that was made outside it."""
        return any(program.writes_refs for program in self.programs.values())

    @property
    def state(self) -> tuple[Shape, ...]:
        """The shape and dtype of each leaf of y."""
        return self.f.outputs

    @property
    def saved(self) -> tuple[Shape, ...]:
        """The shape and dtype of each leaf that is saved."""
        return (self.save_fn or self.f).outputs

    @property
    def components(self) -> int:
        """The number of entries in y."""
        return sum(math.prod(leaf.shape) for leaf in self.state)

    @property
    def time_dtype(self) -> np.dtype:
        """The dtype of t."""
        return time_dtype(self.state)

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the narrowest dtype in the state."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.state)


def time_dtype(leaves: Iterable[Shape]) -> np.dtype:
    """The dtype of t for a state with these leaves, which is their widest real dtype."""
    return max((jnp.finfo(leaf.dtype).dtype for leaf in leaves), key=lambda d: d.itemsize)
