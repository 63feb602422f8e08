"""What the solver asks of a stepper."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from gee_jax._solver.arrays import Array, Arrays
from gee_jax._solver.problem import Interval, Problem
from gee_jax._solver.results import Piece, Sample
from gee_jax._solver.system import System


class Trial(NamedTuple):
    """A step that is not yet accepted.

    Attributes:
        state: y and ε at its end.
        increment, change: Those of y and of ε, before rounding is folded in.
        slope, bend: f at its start, and Δt times the rate at which that changes there.
        reused: The slopes that the next step takes over.
        signal: The estimate of the local error that adaptive steps are steered by.
        coefficients: Computes those of the interpolant, for an interval. That may call f.
    """

    state: Sample
    increment: Arrays
    change: Arrays
    slope: Arrays
    bend: Arrays
    reused: list[Arrays]
    signal: Arrays
    coefficients: Callable[[Interval], list[Arrays]] | None


class Costs(NamedTuple):
    """The calls of f in `start`, in a step, and in the interpolant of a step."""

    start: int
    step: int
    interpolant: int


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
    def decoupled(self) -> bool:
        """Whether y's error stays out of y + ε to the orders that matter at practical steps."""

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
    ) -> list[Arrays]:
        """The slopes that the first step takes over. The first, if any, is f near y + ε."""

    def step(
        self,
        system: System,
        problem: Problem[Any],
        state: Sample,
        reused: list[Arrays],
        interval: Interval,
    ) -> Trial:
        """Advance y and ε over an interval."""

    def interpolate(self, piece: Piece, fraction: Array) -> Sample:
        """y and ε at a fraction of a piece. It is exact at both ends, and linear in the piece."""
