"""The choices for `steps=`. All are pytrees, so they can be traced and batched."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from gee_jax._api.frames import without_tables
from gee_jax._files import suggestion

T = TypeVar("T")
SIGNALS = ("embedded", "increment")


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass so that rebuilding it skips its checks, which suit only real values."""

    def register(cls: type[T]) -> type[T]:
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

        def flatten(self: Any) -> tuple[list[Any], Any]:
            # A count given as a Python integer may size an array, so it is static.
            fixed = {
                n: v
                for n, v in vars(self).items()
                if n in static and (isinstance(v, int | str) or callable(v))
            }
            return [getattr(self, n) for n in names if n not in fixed], tuple(fixed.items())

        def unflatten(fixed: Any, children: Any) -> T:
            self = object.__new__(cls)
            values = dict(fixed) | dict(zip([n for n in names if n not in dict(fixed)], children))
            vars(self).update({name: values[name] for name in names})
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


def check_real(name: str, value: Any, wanted: str, holds: Callable[[Any], Any]) -> None:
    """Refuse a wrong single number. Entries of arrays may be trajectories, and get a status."""
    if isinstance(value, jax.core.Tracer):
        return
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {value!r:.60}. Give {wanted}.")
    if not array.ndim and not holds(np.asarray(array)):
        raise ValueError(f"{name} is {value}. Give {wanted}.")


def as_sequence_array(value: Any) -> Any:
    """Turn a list or a column into one array. JAX would treat a list as a pytree of numbers."""
    if not isinstance(value, Sequence) or isinstance(value, str):
        return without_tables(value)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return jax.numpy.asarray(value) if traced else np.asarray(value)


@pytree("n")
@dataclasses.dataclass(frozen=True, eq=False)
class FixedStep:
    """Equal steps: of size `dt`, with the last shortened to land on t1, or `n` in number.

    Args:
        dt: The step's length, also for a solve that runs backward. It may be traced and batched.
        n: The number of steps, likewise. Give exactly one of the two.
    """

    dt: Any = None
    _: dataclasses.KW_ONLY
    n: Any = None

    def __post_init__(self) -> None:
        if (self.dt is None) == (self.n is None):
            raise ValueError(f"FixedStep got dt={self.dt} and n={self.n}. Give exactly one.")
        n = int(self.n) if isinstance(self.n, np.integer) else as_sequence_array(self.n)
        vars(self).update(dt=as_sequence_array(self.dt), n=n)
        if n is None:
            check_real("dt", self.dt, "a finite step above 0", lambda x: np.isfinite(x) & (x != 0))
            return
        wanted = "a whole number of steps, from 1 to 2e9"
        check_real("n", n, wanted, lambda x: 1 <= x <= 2 * 10**9)
        if not isinstance(n, int) and np.dtype(getattr(n, "dtype", float)).kind not in "iu":
            raise TypeError(f"n is {n!r:.60}. Give {wanted}.")


@pytree()
@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Steps that you choose.

    Args:
        ts: The ends of the steps, in order from t0 to t1.
    """

    ts: Any

    def __post_init__(self) -> None:
        vars(self).update(ts=as_sequence_array(self.ts))
        check_real("ts", self.ts, "an array of times from t0 to t1", lambda _: False)


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive:
    """The fields and checks that `LocalTol` and `GlobalTol` share."""

    rtol: Any = 1e-6
    atol: Any = 1e-6
    _: dataclasses.KW_ONLY
    dt0: Any = None
    dt_min: Any = 0.0
    dt_max: Any = float("inf")
    stops: Any = None
    signal: str = "embedded"

    def __post_init__(self) -> None:
        vars(self).update(without_tables(vars(self)), stops=as_sequence_array(self.stops))
        for name in ("rtol", "atol"):
            for leaf in jax.tree.leaves(getattr(self, name)) or [None]:
                wanted = "a finite tolerance of 0 or more"
                check_real(name, leaf, wanted, lambda x: 0 <= x < np.inf)
        if all(isinstance(x, int | float) and x == 0 for x in (self.rtol, self.atol)):
            raise ValueError("rtol and atol are both 0. Make at least one of them positive.")
        if self.dt0 is not None:
            check_real("dt0", self.dt0, "a finite step above 0", lambda x: 0 < x < np.inf)
        if self.stops is not None:
            check_real("stops", self.stops, "an array of times", np.isfinite)
        check_real("dt_min", self.dt_min, "a finite step of 0 or more", lambda x: 0 <= x < np.inf)
        check_real("dt_max", self.dt_max, "a step above 0", lambda x: x > 0)
        if all(isinstance(x, int | float) for x in (self.dt_min, self.dt_max)):
            check_real("dt_min", self.dt_min, "at most dt_max", lambda x: x <= self.dt_max)
        if self.signal not in SIGNALS:
            raise ValueError(f"signal is {self.signal!r}. {suggestion(self.signal, SIGNALS)}")


@pytree("signal")
class LocalTol(Adaptive):
    """Adaptive steps that each keep their own error near atol + rtol·|y|, in every component.

    The global error is reported, and is often far larger. `GlobalTol` bounds it.

    Args:
        rtol, atol: Numbers, or arrays or pytrees like y for a tolerance per component.
        dt0: The first step. Chosen from f if left out.
        dt_min: The solve fails if the tolerance needs a shorter step.
        dt_max: No step is longer. Set it below the width of any smooth pulse in f.
        stops: Times at which f jumps in a way that its traced program does not show. Steps land on
            them, and f is called on each side in turn.
        signal: "embedded", or "increment" to steer by the change in the estimated global error.
            The latter takes far more steps once that error has grown.
    """


@pytree("signal")
class GlobalTol(Adaptive):
    """Steps for which |exact − ys| ≤ atol + rtol·|ys| at every saved time, or `ok` is false.

    It solves at least twice, and checks these passes against each other.

    Args:
        rtol, atol: Numbers, or arrays or pytrees like what is saved.
        dt0, dt_min, dt_max, stops, signal: As for `LocalTol`.
    """


Steps = FixedStep | Grid | LocalTol | GlobalTol
