"""The user's functions, as the solver calls them."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array, Arrays, Tree, added, largest, select, zeros_like
from gee_jax._solver.lanes import Lanes
from gee_jax._solver.plan import Plan
from gee_jax._solver.problem import Interval, Problem, clipped
from gee_jax._solver.program import Program
from gee_jax._solver.results import Sample
from gee_jax._solver.unrolling import Listed, call_unrolled, entries_of, whole

# The name of the `jit` around each of the user's functions, by which a back end can find them.
MODEL_CALL = "gee_jax_model"
# Likewise for long stretches of the solver's own arithmetic; and for a Jacobian, whose many
# products with a known zero are to be taken as zero.
SOLVER_CALL, JACOBIAN_CALL = "gee_jax_solver", "gee_jax_jacobian"
# A stage's abscissa is a sum of rounded weights, and may miss 0 or 1 by this much.
_ABSCISSA_ROUNDING = 1e-14


def named_call(name: str, function: Callable[..., Any]) -> Any:
    """The function under a `jit` of this name."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = name
    return jax.jit(call)


class System:
    """A plan on its lanes. The solver holds y in parts: its leaves, or their single components."""

    def __init__(self, plan: Plan, lanes: Lanes) -> None:
        self.plan = plan
        self.lanes = lanes
        self.dtype = plan.time_dtype
        # What a stepper has traced for this system, and would trace again at each use.
        self.traced: dict[Any, Any] = {}
        found = {"switches": plan.switches, "watched": plan.watched}
        programs = plan.programs | {name: each.levels for name, each in found.items() if each}
        self._calls = {
            name: self._traced_once(program, name in ("f", "reset", "impulse"))
            for name, program in programs.items()
        }

    def _traced_once(
        self, program: Program, gives_parts: bool
    ) -> Callable[[Array, Arrays, Arrays], Arrays]:
        def call(t: Array, y: Arrays, params: Arrays) -> Arrays:
            if not self.lanes.splits_state:
                return program(t, y, params)
            rest = iter(y)
            results = call_unrolled(program, t, [*self._listed(rest), *rest], params)
            if gives_parts:
                return [jnp.asarray(entry) for leaf in results for entry in entries_of(leaf)]
            return [jnp.asarray(whole(leaf)) for leaf in results]

        return named_call(MODEL_CALL, call)

    def _listed(self, parts: Iterator[Array]) -> list[Any]:
        """The leaves that the first of these single components make."""
        return [
            Listed(list(islice(parts, like.size)), like.shape) if like.size else zeros_like(like)
            for like in self.plan.state
        ]

    def split(self, leaves: Arrays) -> Arrays:
        """Parts from leaves. A single number stands for all components of its leaf."""
        if not self.lanes.splits_state:
            return list(leaves)
        parts = []
        for leaf, like in zip(leaves, self.plan.state):
            parts += list(leaf.ravel()) if leaf.ndim else [leaf] * math.prod(like.shape)
        return parts

    def merge(self, parts: Arrays) -> Arrays:
        """Leaves from parts."""
        if not self.lanes.splits_state:
            return list(parts)
        # With `jnp.stack`, a GPU would launch a transposition before it stores each leaf.
        return [
            jnp.array(leaf.entries).reshape(leaf.shape) if isinstance(leaf, Listed) else leaf
            for leaf in self._listed(iter(parts))
        ]

    def norm(self, parts: Arrays) -> Array:
        """The maximum norm; NaN if an entry is."""
        return largest((self.lanes.apart(lax.abs(x)) for x in parts), self.dtype)

    def if_any(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """`compute()`, unless no lane needs it. Lanes that do not must ignore the result."""
        return lax.cond(self.lanes.vote(needed), compute, lambda: otherwise)

    def reach(self, problem: Problem[Any], elapsed: Array) -> Array:
        """`problem.reach`, which costs a step nothing where no event allows an open end."""
        return problem.reach(elapsed) if self.plan.event else problem.span

    def stage_time(self, problem: Problem[Any], interval: Interval, fraction: float) -> Array:
        """The true time at a fraction of a step."""
        if not self.plan.f.reads_time:
            return problem.t0
        elapsed = interval.start + fraction * interval.size
        if not -_ABSCISSA_ROUNDING <= fraction <= 1 + _ABSCISSA_ROUNDING:
            return problem.true_time(elapsed)
        t = problem.time_in_span(elapsed)
        return t if interval.window is None else clipped(t, *interval.window)

    def slope(self, problem: Problem[Any], t: Array, y: Arrays) -> Arrays:
        """f at the true time t."""
        return self._calls["f"](t, y, problem.params)

    def gaps(self, problem: Problem[Any], elapsed: Array, y: Arrays) -> Array:
        """The value of each event function."""
        t = problem.time_in_span(elapsed)
        return jnp.concatenate(self._calls["event"](t, y, problem.params))

    def levels(self, problem: Problem[Any], t: Array, y: Arrays, which: str = "switches") -> Array:
        """Those of the plan's `switches`, or of its `watched` ones, at the true time t."""
        return self._calls[which](t, y, problem.params)[0]

    def reset(self, problem: Problem[Any], elapsed: Array, y: Arrays, trigger: Array) -> Arrays:
        """y after this trigger's reset; after any, if it has none."""
        states = iter(self._calls["reset"](problem.time_in_span(elapsed), y, problem.params))
        found: Arrays = []
        for i in np.flatnonzero([each.resets for each in self.plan.triggers]).tolist():
            own = list(islice(states, len(y)))
            found = select(trigger == i, own, found) if found else own
        return found

    def impulse(self, problem: Problem[Any], elapsed: Array, y: Arrays, index: Array) -> Arrays:
        """y after the impulse with this number."""
        return self._calls["impulse"](problem.time_in_span(elapsed), [*y, index], problem.params)

    def observe(self, problem: Problem[Any], elapsed: Array, state: Sample) -> Sample:
        """What is saved of a state: its leaves, or what `save_fn` makes of them."""
        if not self.plan.save_fn:
            return Sample(*map(self.merge, state))
        t = problem.time_in_span(elapsed)
        plain, corrected = (
            self._calls["save_fn"](t, y, problem.params) for y in (state.ys, added(*state))
        )
        return Sample(plain, list(map(lax.sub, corrected, plain)))
