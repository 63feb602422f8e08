"""f with its levels shifted, so that a switch can wait while another at its time is passed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays
from gee_jax._tracing.fingerprint import bind, inner_programs
from gee_jax._tracing.levels import Place
from gee_jax._tracing.program import Program, interpret, unrolled_scan
from gee_jax._tracing.reuse import REBUILDERS
from gee_jax._tracing.switches import Switches


def with_shifted_levels(f: Program, switches: Switches) -> Program:
    """f with one more input after y's leaves: what to add to each level at which it jumps.

    A level inside a function with a custom derivative is not shifted.
    """
    leaves, sizes = len(f.outputs), [level.value.array.size for level in switches.members]

    def shifted(t: Array, *rest: Array) -> Arrays:
        shifts: dict[Place, Array] = {}
        for level, shift in zip(switches.members, jnp.split(rest[leaves], np.cumsum(sizes)[:-1])):
            if level.kind == "jump":
                like = level.value.array
                shifts.setdefault(level.place, shift.reshape(like.shape).astype(like.dtype))
        return _run(shifts, (), f.jaxpr, t, *rest[:leaves], *rest[leaves + 1 :])

    return f.derived(shifted, jax.ShapeDtypeStruct((sum(sizes),), switches.levels.outputs[0].dtype))


def _run(shifts: dict[Place, Array], around: Place, closed: Any, *inputs: Any) -> Arrays:
    def apply(eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name, place = eqn.primitive.name, (*around, id(eqn))
        if place in shifts:
            shift = shifts[place] * operands[1] if name == "rem" else shifts[place]
            return bind(eqn, operands[0] + shift, *operands[1:])
        if name not in REBUILDERS or not any(each[: len(place)] == place for each in shifts):
            return bind(eqn, *operands)
        if name == "scan":
            # Each turn has shifts of its own.
            body = eqn.params["jaxpr"]
            return unrolled_scan(eqn, operands, lambda i, x: _run(shifts, (*place, i), body, *x))
        functions = [
            partial(_run, shifts, (*place, i) if name == "cond" else place, inner)
            for i, inner in enumerate(inner_programs(eqn))
        ]
        return REBUILDERS[name](eqn, operands, *functions)

    return interpret(closed.jaxpr, [*closed.consts, *inputs], apply, lambda atom: atom.val)
