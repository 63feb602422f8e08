"""Times, and the checks on them, in code that runs on host values and on traced ones alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.state import as_array


class Times(NamedTuple):
    """Times in JAX's widest float, and what rounding to it took from a Python float.

    So a span of 0.1 that starts at 1e6 keeps its length in float32.
    """

    value: Any
    remainder: Any

    def since(self, origin: "Times") -> Any:
        """The signed time from `origin`."""
        return (self.value - origin.value) + (self.remainder - origin.remainder)


def as_times(name: str, given: Any) -> Times:
    """Convert the user's times, which may have any real dtype."""
    array = as_array(given)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} holds {given!r:.60}. Give real numbers.")
    dtype = jax.dtypes.canonicalize_dtype(float)
    value = array.astype(dtype)
    if isinstance(array, jax.Array) or array.dtype.itemsize <= dtype.itemsize:
        return Times(value, np.zeros(array.shape, dtype))
    with np.errstate(invalid="ignore"):
        return Times(value, np.nan_to_num(array - value).astype(dtype))


class Span(NamedTuple):
    """The ends of a solve, t0 and t1."""

    t0: Times
    t1: Times

    @property
    def direction(self) -> Any:
        """1 for a solve that runs forward, and -1 for one that runs backward."""
        signed = self.t1.since(self.t0)
        return 1 - 2 * (signed < 0).astype(signed.dtype)

    def elapsed(self, times: Times) -> Any:
        """The distance from t0 along the direction of the solve."""
        return self.direction * times.since(self.t0)

    @property
    def length(self) -> Any:
        """|t1 − t0|."""
        return self.elapsed(self.t1)

    def slack(self, eps: float) -> Any:
        """How far rounding to a dtype with this resolution can move a time of the span."""
        end = abs(self.t1.value)
        return eps * (
            abs(self.t0.value)
            + (jnp if isinstance(end, jax.Array) else np).where(end < np.inf, end, 0)
        )

    def misplaced(self, times: Times, eps: float) -> Any:
        """Which of the times are out of order, outside the span, or NaN."""
        elapsed, slack = self.elapsed(times), self.slack(eps)
        xp = jnp if isinstance(elapsed, jax.Array) else np
        previous = xp.concatenate([elapsed[:1], elapsed[:-1]])
        return ~((elapsed >= previous) & (elapsed >= -slack) & (elapsed <= self.length + slack))

    def misses_ends(self, times: Times, eps: float) -> Any:
        """Whether the times fail to start at t0 and end at t1."""
        elapsed = self.elapsed(times)
        return ~(abs(elapsed[0]) + abs(elapsed[-1] - self.length) <= 2 * self.slack(eps))


def step_count(length: Any, dt: Any, slack: Any) -> Any:
    """How many steps of `dt` cover a length, as a float. Rounding adds no sliver of a step."""
    xp = jnp if isinstance(length, jax.Array) or isinstance(dt, jax.Array) else np
    return xp.maximum(xp.ceil(length / dt - xp.minimum(slack / dt, 0.25)), 1)


def resolution_of(*values: Any) -> float:
    """The spacing near 1 of the coarsest float dtype that the values come in."""
    dtypes = [jax.typeof(leaf).dtype for leaf in jax.tree.leaves(values)]
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    return max(float(jnp.finfo(d).eps) for d in [*floats, jax.dtypes.canonicalize_dtype(float)])


def on_host(tree: Any) -> Any:
    """The pytree in NumPy arrays, or None if any of it is traced or lies in another process."""
    leaves = jax.tree.leaves(tree)
    if any(
        isinstance(x, jax.core.Tracer) or not getattr(x, "is_fully_addressable", True)
        for x in leaves
    ):
        return None
    return jax.tree.map(np.asarray, tree)
