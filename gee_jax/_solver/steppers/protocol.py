"""What the solver asks of a stepper."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from gee_jax._solver.arrays import Array, Arrays
from gee_jax._solver.linear.structure import Structure
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece, Sample
from gee_jax._solver.system import System

# A fast mode may live in y alone, where only ε's change shows it. A larger share of that would let
# the slow part of ε hide a fast mode in the signal.
STIRRED_CHANGE = 0.02


class Trial(NamedTuple):
    """A step that is not yet accepted.

    Attributes:
        state: y and ε at its end.
        increment, change: Those of y and of ε, before rounding is folded in.
        slope, bend: f at its start, and Δt times the rate at which that changes there.
        reused: The slopes that the next step takes over.
        signal: The estimate of the local error that adaptive steps are steered by.
        coefficients: Computes those of the interpolant, for an interval. That may call f.
        stirring: Computes v, where for a linear f, Δt·J·v = signal + `STIRRED_CHANGE`·change.
        halves: The signals of ỹ's own steps, where it takes others than y.
        bulge: How far ε is from its chord at the middle, where it is known there.
        strain, strains: Above 1 if the step is too long for a mode that grows; and for each entry.
    """

    state: Sample
    increment: Arrays
    change: Arrays
    slope: Arrays
    bend: Arrays
    reused: list[Arrays]
    signal: Arrays
    coefficients: Callable[[Interval], list[Arrays]] | None
    stirring: Callable[[], Arrays] | None = None
    halves: tuple[Arrays, ...] = ()
    bulge: Arrays | None = None
    strain: Array | None = None
    strains: Arrays | None = None

    @property
    def arrays(self) -> "Trial":
        """The trial without its functions, as a pytree."""
        return self._replace(coefficients=None, stirring=None)


def advanced(system: System, state: Sample, increment: Arrays, change: Arrays) -> Sample:
    """y and ε after these changes."""
    keep = system.lanes.keep
    ys = [keep(lax.add(y, d)) for y, d in zip(state.ys, increment)]
    # What the addition to y rounded away is error too. Dekker's Fast2Sum gives it exactly.
    rounding = [lax.sub(d, lax.sub(y1, y)) for d, y1, y in zip(increment, ys, state.ys)]
    errors = [
        keep(lax.add(e, lax.add(de, lost)))
        for e, de, lost in zip(state.errors, change, lax.stop_gradient(rounding))
    ]
    return Sample(ys, errors)


def signals_of(trial: Trial, before: Sample) -> Arrays:
    """For each entry, the largest of a trial's estimates of its local error.

    A stiff component's interpolant can be far off where both ends are right, which shows as a bulge
    in ε. An ε that is there already curves too, so only the excess over its size counts.
    """
    if trial.bulge is None:
        return trial.signal
    ends = zip(before.errors, trial.state.errors)
    excess = [abs(x) - jnp.maximum(abs(a), abs(b)) for x, (a, b) in zip(trial.bulge, ends)]
    return [
        reduce(jnp.maximum, map(abs, each), least)
        for least, *each in zip(excess, trial.signal, *trial.halves)
    ]


class Start(NamedTuple):
    """The state that the first step starts from, and what it takes over.

    The first of that, if there is any, is the slope near y + ε.
    """

    state: Sample
    reused: list[Arrays]


class Costs(NamedTuple):
    """The calls of f in `start`, in a step and in its interpolant; and a step's matrices."""

    start: int
    step: int
    interpolant: int
    jacobians: int = 0
    structure: Structure | None = None


class SignalModel(NamedTuple):
    """A signal is about constant·(Δt·rate)^order times a solution that changes at that rate."""

    order: int
    constant: float


class Stepper(Protocol):
    """A method that advances y and ε. It is hashable, and equal steppers share compiled code."""

    @property
    def name(self) -> str:
        """The method's name."""

    @property
    def order(self) -> int:
        """The order of y."""

    @property
    def companion_leads(self) -> bool:
        """Whether y + ε is always an order ahead: y's error stays out, and has no blind spot."""

    @property
    def implicit(self) -> bool:
        """Whether it is for stiff problems. Its ε is then right again after being as large as y."""

    @property
    def costs(self) -> Costs:
        """The calls of f."""

    @property
    def signal_model(self) -> SignalModel:
        """How a trial's signal shrinks with the step."""

    @property
    def signal_ignores_error(self) -> bool:
        """Whether the signal is blind to ε, and so to a step that is unstable for ε."""

    @property
    def stability_interval(self) -> float:
        """The largest Δt·|λ| at which steps are stable, for real λ < 0."""

    @property
    def coefficient_count(self) -> int:
        """The length of a piece's coefficients."""

    def start(
        self, system: System, problem: Problem[Any], state: Sample, interval: Interval
    ) -> Start:
        """Prepare for a step that follows no other."""

    def step(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        reused: list[Arrays],
        interval: Interval,
    ) -> Trial:
        """Advance y and ε over an interval."""

    @property
    def interpolate(self) -> Callable[[Piece, Array], Sample]:
        """y and ε at a fraction of a piece. It is exact at both ends, and linear in the piece."""
