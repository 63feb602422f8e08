"""All that is fixed about a solve when it is compiled."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from gee_jax._solver.arrays import Array, Shape, look_up
from gee_jax._solver.program import Program
from gee_jax._solver.switches.extraction import Switches, in_time, unlocated

if TYPE_CHECKING:
    from gee_jax._solver.controllers.protocol import Controller
    from gee_jax._solver.passes.protocol import Passes
    from gee_jax._solver.steppers.protocol import Stepper


class Trigger(NamedTuple):
    """One of the user's events, which has `size` functions.

    Attributes:
        direction: The sign of the crossings that count, or 0 for both.
        terminal: The crossing that ends the solve, or 0.
        steady: Whether it marks a state at rest: it also occurs at t0, and its time hardly matters.
    """

    direction: int
    terminal: int
    resets: bool
    steady: bool
    size: int


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The parts of a solver, the user's functions, and the sizes of what is saved.

    Attributes:
        max_steps: The most attempts in a pass.
        count: The number of steps, where it is known.
        save_times: How many times are saved by interpolation.
        slots: How many steps can be recorded; 0 records none.
        save_steps: Whether each step's state is recorded, and not only its time.
        dense: Whether each step's interpolant is recorded.
        reset: The states after each reset, one after another.
        impulse: It takes the impulse's number after the leaves of y.
        crossings: How many crossings can be recorded; 0 if the first ends the solve.
        jumps: Whether anything happens between steps; see `jumps.py`.
        lands_on_switches: Whether steps end where f switches in time.
        watches: If jumps within steps are to be counted, the parameters that may move them.
        advises: Whether the report holds `Advice`.
        repeats: Whether this solves again, for a derivative, what has been solved before.
        hands_over: Whether a run ends once it looks stiff, for another solve to take over.
        stands_by: Whether this is that other solve, which often no trajectory needs.
    """

    stepper: Stepper
    controller: Controller
    passes: Passes
    f: Program
    max_steps: int = 0
    count: int | None = None
    save_times: int = 0
    slots: int = 0
    save_steps: bool = False
    dense: bool = False
    save_fn: Program | None = None
    event: Program | None = None
    reset: Program | None = None
    impulse: Program | None = None
    triggers: tuple[Trigger, ...] = ()
    crossings: int = 0
    jumps: bool = False
    lands_on_switches: bool = False
    watches: frozenset[int] | None = None
    advises: bool = False
    repeats: bool = False
    hands_over: bool = False
    stands_by: bool = False

    def __repr__(self) -> str:
        return f"Plan({self.stepper.name}, {type(self.controller).__name__})"

    @property
    def programs(self) -> dict[str, Program]:
        """The user's functions, by the names of their arguments to `solve`."""
        named = {"f": self.f, "event": self.event, "save_fn": self.save_fn}
        named |= {"reset": self.reset, "impulse": self.impulse}
        return {name: program for name, program in named.items() if program}

    @property
    def switches(self) -> Switches | None:
        """Those that steps land on."""
        return in_time(self.f) if self.lands_on_switches else None

    @property
    def watched(self) -> Switches | None:
        """Those whose jumps are counted."""
        return None if self.watches is None else unlocated(self.f, self.watches)

    @property
    def owners(self) -> np.ndarray:
        """The trigger of each event function."""
        sizes = [trigger.size for trigger in self.triggers]
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    def for_each_gap(self, name: str) -> np.ndarray:
        """A field of its trigger, for each event function."""
        return np.array([getattr(trigger, name) for trigger in self.triggers])[self.owners]

    def owner(self, gap: Array) -> Array:
        """The trigger of the event function with this number."""
        return look_up(jnp.asarray(self.owners), gap)

    def for_gap(self, name: str, gap: Array) -> Array:
        """A field of that trigger."""
        return look_up(jnp.asarray(self.for_each_gap(name)), gap)

    @property
    def fires_at_rest(self) -> bool:
        """Whether an event can be due without a crossing within a step."""
        return any(trigger.steady or self.impulse for trigger in self.triggers)

    @property
    def has_effects(self) -> bool:
        """Whether any of the user's functions prints, calls back or uses a `jax.Ref`."""
        return any(program.jaxpr.effects for program in self.programs.values())

    @property
    def writes_refs(self) -> bool:
        """Whether any of them changes a `jax.Ref` from outside."""
        return any(program.writes_refs for program in self.programs.values())

    @property
    def interpolates(self) -> bool:
        """Whether anything needs values between steps."""
        return bool(self.save_times or self.dense or self.event)

    @property
    def state(self) -> tuple[Shape, ...]:
        """The shape and dtype of each leaf of y."""
        return self.f.outputs

    @property
    def components(self) -> int:
        """The number of entries in y."""
        return sum(math.prod(leaf.shape) for leaf in self.state)

    @property
    def saved(self) -> tuple[Shape, ...]:
        """The shape and dtype of each leaf that is saved."""
        return (self.save_fn or self.f).outputs

    @property
    def time_dtype(self) -> np.dtype:
        """The widest real dtype in the state."""
        return time_dtype(self.state)

    @property
    def resolution(self) -> float:
        """The spacing of numbers near 1, in the state's narrowest dtype."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.state)


def time_dtype(leaves: Iterable[Shape]) -> np.dtype:
    """The dtype of t for a state with these leaves."""
    return max((jnp.finfo(leaf.dtype).dtype for leaf in leaves), key=lambda d: d.itemsize)
