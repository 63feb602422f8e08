"""`event=` and `impulses=`: what happens during a solve."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.frames import without_tables
from gee_jax._api.options import as_sequence_array, check_real, pytree
from gee_jax._api.state import conform_slope
from gee_jax._methods.numbers import whole_number
from gee_jax._solver.core.model import Motion


@dataclasses.dataclass(frozen=True)
class Event:
    """Occurs where `function(t, y, args)` reaches zero. `Solution.crossings` lists each time.

    Args:
        function: Returns a real number; or an array, of which each entry has its own crossings.
        direction: 1 for rising values only, -1 for falling ones, 0 for both.
        terminal: True to end the solve, False to go on, or n to end it at the n-th crossing. By
            default it ends the solve unless there is a `reset`.
        reset: `reset(t, y, args)` returns the state with which the solve goes on. If it has a
            parameter `fired`, that holds booleans like the function's value: the entries that
            crossed.

    Example:
        >>> import gee_jax as gee, jax.numpy as jnp
        >>> def fall(t, y, args):
        ...     return jnp.array([y[1], -2])
        >>> bounce = gee.Event(lambda t, y, _: y[0], reset=lambda t, y, _: y.at[1].multiply(-0.5))
        >>> sol = gee.solve(fall, (0, 2.2), jnp.array([1.0, 0]), event=bounce)
        >>> print(sol.crossings.count, f"{sol.crossings.t[1]:.3f}")
        2 2.000
    """

    function: Callable[..., Any]
    direction: int = 0
    terminal: bool | int | None = None
    reset: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction is {self.direction!r}. Give -1, 0 or 1.")
        if not (self.terminal is None or isinstance(self.terminal, bool | np.bool_)):
            whole_number(self.terminal, "terminal, if it is not True or False,", 0, 2**31 - 1)
        if not (self.reset is None or callable(self.reset)):
            raise TypeError(f"reset is {self.reset!r:.60}. Give a function of (t, y, args).")

    @property
    def last(self) -> int:
        """The number of the crossing that ends the solve, or 0 if none does."""
        return int(self.reset is None if self.terminal is None else self.terminal)


@dataclasses.dataclass(frozen=True)
class SteadyState:
    """An event that ends the solve once y has come to rest, which may be at t0.

    The derivative of the final state is that of the equilibrium.

    Args:
        rtol, atol: At rest, no component of y' exceeds atol + rtol·|y|. Both are per unit of time.
        after: Rest counts only from this time on, as after a last dose.

    Example:
        >>> import gee_jax as gee
        >>> rest = gee.SteadyState(rtol=1e-4, atol=0)
        >>> sol = gee.solve(lambda t, y, _: 2 - y, (0, float("inf")), 0.0, event=rest)
        >>> print(f"{sol.ys[0]:.3f}")
        2.000
    """

    rtol: float = 1e-6
    atol: float = 1e-6
    after: Any = None

    def __post_init__(self) -> None:
        vars(self).update(without_tables(vars(self)))
        for name in ("rtol", "atol"):
            check_real(
                name, getattr(self, name), "a finite number of 0 or more", lambda x: 0 <= x < np.inf
            )
        if self.after is not None:
            check_real("after", self.after, "a finite time", np.isfinite)
            if np.ndim(self.after):
                raise ValueError(f"after has shape {np.shape(self.after)}. Give one time.")

    def as_event(self, f: Callable[..., Any]) -> Event:
        """A plain `Event` that occurs where this f becomes small. It ignores any mass matrix."""

        def function(t: Any, y: Any, args: Any) -> Any:
            rates = jax.tree.leaves(conform_slope(f(t, y, args), y))
            return excess_motion(self, t, Motion(jax.tree.leaves(y), rates, 1, 0))

        if self.after is not None:
            raise ValueError(f"after is {self.after}. Give the SteadyState itself as the event.")
        return Event(function, -1)


def excess_motion(rest: SteadyState, t: Any, motion: Motion) -> Any:
    """The event function of a steady state, which is not positive at rest."""
    shares = [
        abs(rate) / (rest.atol + rest.rtol * abs(y) + jnp.finfo(y.dtype).tiny ** 0.25)
        for y, rate in zip(motion.y, motion.rates)
    ]
    excess = sum((share**2).sum().astype(t.dtype) for share in shares) - 1
    if rest.after is None:
        return excess
    # Rest counts from just after that time, so that an impulse there comes first.
    waited = motion.direction * (t - jnp.asarray(rest.after).astype(t.dtype))
    return jnp.where(waited > motion.resolution, excess, 1)


@pytree("function")
@dataclasses.dataclass(frozen=True, eq=False)
class Impulses:
    """At `ts[i]` the state becomes `function(t, y, args, i)`.

    Impulses at t0 and at t1 take place, and a time saved at an impulse gets the value after it.
    Those at one time come in the order of i. Times outside the span, and NaN, are passed over.

    Args:
        ts: The times, in any order. In a batch, each trajectory may have a row of its own.
        function: Returns the new state. `i` is a traced integer, so index JAX arrays with it.

    Example:
        >>> import gee_jax as gee
        >>> doses = gee.Impulses([0, 1, 2], lambda t, y, args, i: y + 1)
        >>> print(f"{gee.solve(lambda t, y, _: -y, (0, 2), 0.0, impulses=doses).ys[0]:.3f}")
        1.503
    """

    ts: Any
    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"function is {self.function!r:.60}. Give a function of (t, y, args, i)."
            )
        vars(self).update(ts=as_sequence_array(self.ts))
        check_real("ts", self.ts, "an array of times", lambda _: True)


OneEvent = Event | SteadyState | Callable[..., Any]
EventLike = OneEvent | Sequence[OneEvent]
