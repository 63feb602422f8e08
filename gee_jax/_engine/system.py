"""The problem as the loops see it: the state in parts, and the user's functions across lanes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gee_jax._engine import lanes
from gee_jax._engine.lanewise import PLAIN_PRIMITIVES, run_lanewise, spread
from gee_jax._engine.plan import Array, Arrays, Plan, Sample, Setting, Tables
from gee_jax._engine.program import Program
from gee_jax._engine.tuning import Tuning


class Frame(NamedTuple):
    """The inputs of the trajectories now in the lanes. `rows` are their places in the tables."""

    setting: Setting
    tables: Tables
    rows: Array

    def true_time(self, elapsed: Array) -> Array:
        """The time t after `elapsed`."""
        return self.setting.t0 + self.setting.direction * elapsed

    def within_span(self, t: Array) -> Array:
        """t, kept from rounding out of the span."""
        t0, t1 = self.setting.t0, self.setting.t1
        return lanes.with_derivative_of(jnp.clip(t, jnp.minimum(t0, t1), jnp.maximum(t0, t1)), t)


class System:
    """A plan with its tuning. The state's parts are its leaves, or their single components."""

    def __init__(self, plan: Plan, tuning: Tuning) -> None:
        self.plan = plan
        self.tuning = tuning
        self.dtype = plan.time_dtype
        # Jitted, so that each is traced once however many stages call it.
        self._slope = jax.jit(self._across_lanes(plan.f, self._split_one))

    def split(self, leaves: Arrays) -> Arrays:
        """Parts from leaves. A leaf with only its lane axis stands for all of its components."""
        if not self.tuning.split:
            return list(leaves)
        parts = []
        for leaf, like in zip(leaves, self.plan.state):
            count = math.prod(like.shape)
            parts += [leaf] * count if leaf.ndim == 1 else list(leaf.reshape(count, leaf.shape[-1]))
        return parts

    def merge(self, parts: Arrays) -> Arrays:
        """Leaves from parts, with or without a lane axis."""
        if not self.tuning.split:
            return list(parts)
        rest, width = iter(parts), parts[0].shape
        return [
            jnp.array([next(rest) for _ in range(math.prod(like.shape))], like.dtype).reshape(
                like.shape + width
            )
            for like in self.plan.state
        ]

    def slope(self, frame: Frame, t: Array, y: Arrays) -> Arrays:
        """f(t, y)."""
        return self._slope(t, y, frame.setting.params)

    def gaps(self, frame: Frame, elapsed: Array, y: Arrays) -> Arrays:
        """The value of each event function."""
        assert self.plan.event
        t = frame.within_span(frame.true_time(elapsed))
        return self._across_lanes(self.plan.event, list)(t, y, frame.setting.params)

    def observe(self, frame: Frame, elapsed: Array, state: Sample) -> Sample:
        """What is saved of a state: its leaves, or what `save_fn` makes of them."""
        if not self.plan.save_fn:
            return Sample(*map(self.merge, state))
        t = frame.within_span(frame.true_time(elapsed))
        save_fn = self._across_lanes(self.plan.save_fn, list)
        plain = save_fn(t, state.ys, frame.setting.params)
        corrected = save_fn(t, list(map(jnp.add, *state)), frame.setting.params)
        return Sample(plain, list(map(jnp.subtract, corrected, plain)))

    def _split_one(self, leaves: Arrays) -> Arrays:
        return [x for leaf in leaves for x in leaf.ravel()] if self.tuning.split else leaves

    def _across_lanes(
        self, program: Program, finish: Callable[[Arrays], Arrays]
    ) -> Callable[[Array, Arrays, Arrays], Arrays]:
        def one(t: Array, y: Arrays, params: Arrays) -> Arrays:
            return finish(program(t, self.merge(y), params))

        stencil = self.tuning.cpu and not self.tuning.split and "concatenate" in program.primitives
        stencil &= program.primitives <= PLAIN_PRIMITIVES

        def all_lanes(*args: Any) -> Arrays:
            width = args[1][0].shape[-1]
            if width > 1 and stencil:
                return _lanes_last(program, width, *args)
            axes = jax.tree.map(lambda a: None if a.shape[-1] == 1 else -1, args)
            args = jax.tree.map(lambda a: a.squeeze(-1) if a.shape[-1] == 1 else a, args)
            if width == 1:
                return [out[..., None] for out in one(*args)]
            return jax.vmap(one, axes, -1)(*args)

        return all_lanes


def _lanes_last(program: Program, width: int, t: Array, y: Arrays, params: Arrays) -> Arrays:
    arrays = [t, *y, *(params[i] for i in program.uses)]
    values = [(a, True) if a.shape[-1] > 1 else (a.squeeze(-1), False) for a in arrays]
    return [spread(value, width) for value in run_lanewise(program.jaxpr, values, width)]
