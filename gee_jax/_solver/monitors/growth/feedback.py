"""Whether growth feeds itself, which f's Jacobian J shows and the growth alone does not.

An entry also speeds up when a front arrives, when it is filled from upstream, and in every swing of
an oscillation. None of these amplifies an error. Let v be a small push, in the direction of motion,
on the entries that speed up. If they help each other to grow at the rate λ, then some entry has
(J·v)/v ≥ λ, and some entry has (J²·v)/v ≥ λ² (the bound of Collatz and Wielandt). Diffusion and
transport fail the first test. Waves can pass it, but fail the second.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from gee_jax._arrays import Array, Arrays, added, at_least, direction_of, largest, scaled
from gee_jax._solver.core.problem import Problem
from gee_jax._solver.core.tolerance import Tolerance, allowed_errors, in_tolerances
from gee_jax._solver.steppers.protocol import SteppedSystem
from gee_jax._tracing.program import tangent


class Feedback(NamedTuple):
    """The rates at which a push feeds itself. A rate is infinite where f cannot tell.

    Attributes:
        first, second: (J·v)/v and the root of (J²·v)/v for each entry, or 0 if that is negative.
        mode: The rate of growth if every pushed entry feeds itself, which proves it; otherwise 0.
    """

    first: Arrays
    second: Arrays
    mode: Array


class Linearisation:
    """f near y, at the true time t. Setting it up takes one call of f."""

    def __init__(
        self, system: SteppedSystem, problem: Problem[Tolerance], t: Array, y: Arrays
    ) -> None:
        self.system, self.problem, self.y = system, problem, y
        self.f = partial(system.slope, problem, t)
        self.slope = self.f(y)

    def feedback(self, motion: Arrays) -> Feedback:
        """The feedback among the entries that have a `motion`. It takes two calls of f."""
        pushed = [x != 0 for x in motion]
        sizes = self._push_sizes()
        push = [direction_of(x) * size.astype(x.dtype) for x, size in zip(motion, sizes)]
        if not self.system.lanes.splits_state:
            # A GPU would join the matrix products of two calls, and then copy them apart again.
            self.slope, push = self.system.lanes.after(self.slope, push)
        once = self._response(push)
        twice = self.times([jnp.where(wanted, x, 0) for wanted, x in zip(pushed, once)])
        per_push = [jnp.where(x == 0, 0, 1 / x) for x in push]
        rates, squares = (list(map(_ratio, each, per_push)) for each in (once, twice))
        second = [jnp.sqrt(at_least(x, 0)) for x in squares]
        # A decay shows in both ratios. One that shows in the first alone comes from an inhibitor
        # in other units, and says nothing against growth.
        first = [
            jnp.where(rate < -2 * root, root, at_least(rate, 0))
            for rate, root in zip(rates, second)
        ]
        decays = _is_decaying_pair(self.system.dtype, pushed, rates, squares)
        first = [jnp.where(decays, 0, x) for x in first]
        weakest = -largest(
            [jnp.where(wanted, -x, -jnp.inf) for wanted, x in zip(pushed, first)], self.system.dtype
        )
        is_mode = (weakest > 0) & (weakest < jnp.inf)
        rate = at_least(weakest, self.system.norm(second))
        return Feedback(first, second, jnp.where(is_mode, rate, 0))

    def times(self, v: Arrays) -> Arrays:
        """J·v along the direction of time, for a v of any size."""
        size = in_tolerances(self.system, v, self._push_sizes())
        size = jnp.where(size > 0, size, 1)
        return [scaled(size, x) for x in self._response([scaled(1 / size, x) for x in v])]

    def _push_sizes(self) -> Arrays:
        """An even push gives a front nothing to carry forward. But rounding must not swallow it."""
        clear = [self.system.epsilon**0.5 * lax.abs(y) for y in self.y]
        atols = allowed_errors(self.system, self.problem.control, list(map(jnp.zeros_like, clear)))
        return list(map(at_least, atols, clear))

    def _response(self, push: Arrays) -> Arrays:
        if self.system.method.implicit:
            change = tangent(self.system.model.f, self.f, self.y, push)[1]
        else:
            # An explicit method must also serve an f that has no derivative.
            change = list(map(lax.sub, self.f(added(self.y, push)), self.slope))
        return [scaled(self.problem.direction, x) for x in change]


def _ratio(response: Array, per_push: Array) -> Array:
    rate = jnp.where(per_push == 0, 0, (response * per_push).real)
    return jnp.where(jnp.isnan(rate), jnp.inf, rate)


def _is_decaying_pair(dtype: DTypeLike, pushed: Arrays, rates: Arrays, squares: Arrays) -> Array:
    """Whether just two entries were pushed, and both of their modes decay, as in a damped spring.

    For two entries, J²·v = trace·J·v − determinant·v in any units, so the ratios give the trace
    and the determinant. The modes decay if the first is negative and the second positive.
    """

    def total(parts: Iterable[Array]) -> Array:
        return reduce(lax.add, (jnp.where(w, x, 0).sum(dtype=dtype) for w, x in zip(pushed, parts)))

    mean, mean_square = total(rates) / 2, total(squares) / 2
    offsets = [rate - mean.astype(rate.dtype) for rate in rates]
    trace = total(map(lax.mul, offsets, squares)) / total(x * x for x in offsets)
    return (total(map(jnp.ones_like, rates)) == 2) & (trace < 0) & (trace * mean > mean_square)
