"""The model as a user would pose it, with the features of one mix."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gee_jax as gee
from experiments.combinations import model
from experiments.combinations.mixes import Mix
from experiments.combinations.model import Parameters

TOLERANCES = {"float64": 1e-7, "float32": 1e-3}
FIXED_STEPS = 128
_T0 = 0.5
# With the "full" mass matrix, each differential equation is mixed with the next by this weight.
_MIXING = 0.25


class Posed:
    """The arguments of `solve` for a mix."""

    def __init__(self, mix: Mix) -> None:
        self.mix, self.direction = mix, 1.0 if mix.direction == "forward" else -1.0
        self.singular, self.dtype = mix.mass == "singular", np.dtype(mix.precision)
        # An event may end the solve before the last time, and dense output has no value after t1.
        self.saved = model.SAVED[: -1 if mix.events == "ending" or mix.output == "dense" else None]

    def state(self, x: Any, v: Any, z: Any) -> Any:
        """x, v and z as the mix's kind of state."""
        rest = jnp.append(v, z) if self.singular else v
        if self.mix.state == "complex":
            return (x, rest)
        parts = [jnp.stack([x.real, x.imag]), rest]
        return dict(zip("ab", parts)) if self.mix.state == "pytree" else jnp.concatenate(parts)

    def parts(self, y: Any) -> tuple[Any, Any, Any]:
        """The inverse of `state`."""
        x, rest = (y[:2], y[2:]) if self.mix.state == "array" else jax.tree.leaves(y)
        return x if self.mix.state == "complex" else x[0] + 1j * x[1], rest[:2], rest[-1]

    def numbers(self, y: Any) -> Any:
        """A state as one real vector."""
        x, v, z = self.parts(y)
        return jnp.concatenate([jnp.stack([x.real, x.imag]), v, z[None][: int(self.singular)]])

    def f(self, t: Any, y: Any, p: Parameters) -> Any:
        (x, v, z), flow = self.parts(y), model.infusion(self.mix.switches, self.elapsed(t), p)
        dx, dv = (
            self.direction * ((-p.rates[0] + 1j * p.rates[1]) * x + flow),
            self.direction * (p.drives - v),
        )
        if self.mix.mass == "full":
            dv = dv + _MIXING * dv[::-1]
        return self.state(dx, dv, jnp.sinh(z) - x.real - flow)

    def elapsed(self, t: Any) -> Any:
        return self.direction * (t - _T0)

    def times(self, elapsed: Any) -> Any:
        """True times, as the mix's kind of input."""
        return self.given(
            _T0 + self.direction * (np.asarray(elapsed) if isinstance(elapsed, tuple) else elapsed)
        )

    def given(self, array: Any) -> Any:
        """An array as the mix's kind of input. A traced one cannot be NumPy's."""
        traced = isinstance(array, jax.core.Tracer)
        if self.mix.inputs == "list":
            return list(array) if traced else np.asarray(array).tolist()
        return jnp.asarray(array) if traced or self.mix.inputs == "jax" else np.asarray(array)

    def mass(self) -> Any:
        first = 1 if self.mix.state == "complex" else 2
        matrix = np.diag([1.0] * (first + 2) + [0.0] * self.singular)
        if self.mix.mass == "full":
            matrix[first, first + 1] = matrix[first + 1, first] = _MIXING
        return None if self.mix.mass == "none" else self.given(matrix)

    def fire(self, y: Any, p: Parameters, fired: Any) -> Any:
        x, v, z = self.parts(y)
        return self.state(x + p.kick * jnp.sum(fired), jnp.where(fired, 0, v), z)

    def events(self) -> Any:
        def charge(t: Any, y: Any, p: Parameters, which: Any = ...) -> Any:
            return self.parts(y)[1][which] - 1

        def by_place(t: Any, y: Any, p: Parameters, which: int) -> Any:
            return self.fire(y, p, np.arange(2) == which)

        def by_state(t: Any, y: Any, p: Parameters) -> Any:
            return self.fire(y, p, self.parts(y)[1] >= 1)

        def by_fired(t: Any, y: Any, p: Parameters, fired: Any) -> Any:
            return self.fire(y, p, fired)

        def sawtooth(t: Any, y: Any, p: Parameters) -> Any:
            since = jnp.maximum(self.elapsed(t) - p.first_ring, -0.1)
            return since % model.TIMER_PERIOD - model.TIMER_PERIOD / 2

        def ring(t: Any, y: Any, p: Parameters) -> Any:
            x, v, z = self.parts(y)
            return self.state(x + p.kick, v, z)

        def halfway(t: Any, y: Any, p: Parameters) -> Any:
            return self.parts(y)[1][0] - model.ENDING_LEVEL

        return {
            "none": None,
            "list": [
                gee.Event(partial(charge, which=i), 1, reset=partial(by_place, which=i))
                for i in range(2)
            ],
            "vector": gee.Event(charge, 1, reset=by_state),
            "timer": gee.Event(sawtooth, -1, reset=ring),
            "ending": [
                gee.Event(charge, 1, reset=by_fired),
                gee.Event(halfway, 1, model.ENDING_COUNT),
            ],
        }[self.mix.events]

    def dose(self, t: Any, y: Any, p: Parameters, i: Any) -> Any:
        x, v, z = self.parts(y)
        return self.state(x + p.doses[i], v, z)

    def steps(self) -> Any:
        tolerance, shares = TOLERANCES[self.mix.precision], np.linspace(0, 1, FIXED_STEPS + 1)
        return {
            "local": gee.LocalTol(tolerance / 10, tolerance / 10),
            "global": gee.GlobalTol(tolerance, tolerance),
            "fixed": gee.FixedStep(n=FIXED_STEPS),
            "grid": gee.Grid(self.times(model.SPAN * shares * (3 + shares) / 4)),
        }[self.mix.control]

    def solve(self, p: Parameters) -> tuple[Any, Any]:
        """The outputs, with a row for each time, and the status code."""
        mix, one = self.mix, jnp.ones((), self.dtype)
        z0 = jnp.arcsinh(1 + model.infusion(mix.switches, 0 * one, p))
        y0 = self.state(one + 0j, jnp.zeros(2, self.dtype), z0)
        doses = gee.Impulses(self.times(p.dose_times), self.dose)
        sol = gee.solve(
            self.f,
            self.times((0, model.SPAN)),
            y0,
            p,
            method=gee.DEFAULT_METHOD if mix.method == "default" else mix.method,
            steps=self.steps(),
            save_at={"times": self.times(self.saved), "steps": "steps"}.get(mix.output),
            dense=mix.output == "dense",
            event=self.events(),
            impulses=None if mix.impulses == "none" else doses,
            mass=self.mass(),
            backend=mix.backend,
            max_steps=2000,
            max_crossings=16,
            throw=False,
        )
        ys = sol.evaluate(self.times(self.saved)).ys if sol.dense else sol.ys
        if mix.output == "steps":
            ys = jax.tree.map(lambda a: a[jnp.isfinite(sol.ts).sum() - 1][None], ys)
        return jax.vmap(self.numbers)(ys), sol.status.code

    def exact(self, p: Parameters) -> Any:
        """What the outputs should be."""
        mix, at_end = self.mix, self.mix.output in ("end", "steps")
        times = model.end_time(mix.events, p)[None] if at_end else jnp.array(self.saved)
        at = partial(model.exact, mix.events, mix.impulses, mix.switches)
        return jax.vmap(lambda s: self.numbers(self.state(*at(s, p))))(times)
