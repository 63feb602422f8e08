"""Whether growth feeds itself, which f's Jacobian J shows and the growth alone does not.

An entry also speeds up when a front arrives, when it is filled from upstream, and in every swing of
an oscillation. None of these amplifies an error. Let v be a small push, in the direction of motion,
on the entries that speed up. If they help each other to grow at the rate λ, then some entry has
(J·v)/v ≥ λ, and some entry has (J²·v)/v ≥ λ² (the bound of Collatz and Wielandt). Diffusion and
transport fail the first test. Waves can pass it, but fail the second.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gee_jax._arrays import Array, Arrays, added, at_least, direction_of, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.state import Sample
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors, in_tolerances
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._solver.steppers.slopes import weighted
from gee_jax._tracing.program import tangent

# The two rates of every entry do not agree to this share by chance.
_AGREEMENT = 0.01


class Feedback(NamedTuple):
    """The rates at which a push feeds itself. A rate is infinite where f cannot tell.

    Attributes:
        first, second: (J·v)/v and the root of (J²·v)/v for each entry, or 0 if that is negative.
        mode: The largest rate if the two agree everywhere, as for an eigenvector; otherwise 0.
    """

    first: Arrays
    second: Arrays
    mode: Array


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """f near a state, at the true time t, where it has this slope."""

    system: SteppedSystem
    problem: Problem[Tolerance]
    t: Array
    state: Sample
    slope: Arrays

    def feedback(self, pushed: Arrays) -> Feedback:
        """The feedback among the `pushed` entries. It takes two calls of f."""
        sizes = [scaled(self.problem.direction, size) for size in self._push_sizes()]
        push = [
            jnp.where(wanted, direction_of(k) * size.astype(k.dtype), 0)
            for wanted, k, size in zip(pushed, self.slope, sizes)
        ]
        once = self._response(push)
        twice = self.times([jnp.where(wanted, x, 0) for wanted, x in zip(pushed, once)])
        first = list(map(_rate, once, push))
        second = [jnp.sqrt(_rate(x, v)) for x, v in zip(twice, push)]
        largest, spread = map(self.system.norm, (first, list(map(lax.sub, first, second))))
        return Feedback(first, second, jnp.where(spread < _AGREEMENT * largest, largest, 0))

    def times(self, v: Arrays) -> Arrays:
        """J·v along the direction of time, for a v of any size."""
        size = in_tolerances(self.system, v, self._push_sizes())
        size = jnp.where(size > 0, size, 1)
        return [scaled(size, x) for x in self._response([scaled(1 / size, x) for x in v])]

    def _push_sizes(self) -> Arrays:
        """An even push gives a front nothing to carry forward. But rounding must not swallow it."""
        clear = [self.system.epsilon**0.5 * lax.abs(y) for y in self.state.ys]
        atols = allowed_errors(self.system, self.problem.control, list(map(jnp.zeros_like, clear)))
        return list(map(at_least, atols, clear))

    def _response(self, push: Arrays) -> Arrays:
        system, (ys, errors) = self.system, self.state
        f = partial(system.slope, self.problem, self.t)
        if system.method.implicit:
            change = tangent(system.model.f, f, ys, push)[1]
        else:
            # An explicit method must also serve an f that has no derivative.
            offsets = [weighted(system.method.slope_offset, error) for error in errors]
            change = list(map(lax.sub, f(added(ys, added(offsets, push))), self.slope))
        return [scaled(self.problem.direction, x) for x in change]


def _rate(response: Array, push: Array) -> Array:
    rate = jnp.where(push == 0, 0, (response / push).real)
    return jnp.where(jnp.isnan(rate), jnp.inf, at_least(rate, 0))
