"""The levels of a program that each part of the solver follows; see `levels.py`."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._tracing.levels import Level, levels_of
from gee_jax._tracing.program import Program


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """Some of a program's levels.

    Attributes:
        levels: Takes that program's inputs, and gives one array of all these levels.
        members: The levels, each with the shape of its value in place of the value.
    """

    levels: Program
    members: tuple[Level, ...]

    def where(self, holds: Callable[[Level], bool]) -> np.ndarray:
        """For each entry of the array of levels, whether something holds for its `Level`."""
        return np.concatenate([np.full(x.value.array.size, holds(x)) for x in self.members])

    @property
    def periodic(self) -> np.ndarray:
        """Whether each switches at every whole number, and not only at zero."""
        return self.where(lambda level: level.periodic)

    @property
    def straight(self) -> bool:
        """Whether all levels are straight lines in t between switches."""
        return all(level.is_straight for level in self.members)

    def branches(self, levels: Array) -> Array:
        """For each level, a number that changes only where the program switches."""
        levels = jnp.where(jnp.isfinite(levels), levels, 0)
        return jnp.where(self.periodic, jnp.floor(levels), (levels > 0).astype(levels.dtype))

    def offsets(self, levels: Array) -> Array:
        """Each level, less the nearest value at which it switches."""
        if not self.periodic.any():
            return levels
        return levels - lax.stop_gradient(jnp.where(self.periodic, jnp.round(levels), 0))


def _branches(level: Level) -> bool:
    return level.kind in ("jump", "kink")


def _moves(level: Level) -> bool:
    return level.reads_time or level.reads_state


def own_positions(program: Program, params: frozenset[int]) -> frozenset[int]:
    """The positions that some of a solve's parameters have among the program's own."""
    return frozenset(i for i, place in enumerate(program.uses) if place in params)


@lru_cache(maxsize=64)
def switches_in_time(f: Program) -> Switches | None:
    """The switches of f that depend on t and not on y."""
    if not f.may_kink:
        return None
    return _extracted(f, lambda x: _branches(x) and x.reads_time and not x.reads_state)


@lru_cache(maxsize=64)
def unlocated_switches(f: Program, params: frozenset[int]) -> Switches | None:
    """The switches where f may jump, at a place that depends on y or on these parameters."""
    own = own_positions(f, params)

    def wanted(level: Level) -> bool:
        return (
            level.kind == "jump" and _moves(level) and (level.reads_state or level.reads_any(own))
        )

    return _extracted(f, wanted) if f.may_kink else None


@lru_cache(maxsize=64)
def branches_on_state(f: Program) -> bool:
    """Whether f has a jump or a kink at a place that depends on y."""
    return f.may_kink and _extracted(f, lambda x: _branches(x) and x.reads_state) is not None


@lru_cache(maxsize=64)
def denominators(f: Program) -> Switches | None:
    """The denominators of f that are rational functions of y.

    Others are left out, since they seldom give a pole: a distance keeps its sign, and 1 − exp(y)
    often passes zero together with its numerator.
    """
    if not f.may_divide:
        return None
    return _extracted(f, lambda x: x.kind == "denominator" and x.reads_state and x.is_rational)


@lru_cache(maxsize=64)
def root_bases(f: Program) -> Switches | None:
    """The numbers that depend on t or y, and of which f takes a root or a power."""
    return _extracted(f, lambda x: x.kind == "base" and _moves(x)) if f.takes_roots else None


@lru_cache(maxsize=64)
def discontinuities(program: Program, leaves: int) -> Switches | None:
    """The levels at which a function of t and of this many leaves of y may jump, or has a pole."""
    if not (program.may_kink or program.may_divide or "tan" in program.primitives):
        return None
    return _extracted(program, lambda x: x.kind not in ("kink", "base") and _moves(x), leaves)


@lru_cache(maxsize=64)
def kinks(program: Program, leaves: int) -> Switches | None:
    """The levels at which the slope of such a function may jump."""
    if not program.may_kink:
        return None
    return _extracted(program, lambda x: x.kind == "kink" and _moves(x), leaves)


def _extracted(
    program: Program, wanted: Callable[[Level], bool], leaves: int | None = None
) -> Switches | None:
    members: list[Level] = []

    def levels(t: Array, *rest: Array) -> Arrays:
        parts = []
        for level in filter(wanted, levels_of(program, leaves or len(program.outputs), t, *rest)):
            array = level.value.array
            shape = jax.ShapeDtypeStruct(array.shape, array.dtype)
            members.append(level._replace(value=level.value._replace(array=shape)))
            parts.append(array.astype(t.dtype).ravel())
        return [jnp.concatenate(parts)] if parts else []

    derived = program.derived(levels)
    return Switches(derived, tuple(members)) if members else None
