"""What the strategies on equal steps share: the checks, a Runge-Kutta step and the `Solution`."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.failure import raise_if_failed
from gee_jax._api.inputs import problem_of
from gee_jax._api.options import FixedStep
from gee_jax._api.request import Call, Spec, make_request
from gee_jax._api.solution import Solution, Stats
from gee_jax._api.values import Values
from gee_jax._arrays import Array, Arrays, first_code
from gee_jax._methods.catalogue import DEFAULT_METHOD
from gee_jax._solver.core.state import LARGE_ERROR_SHARE, Sample
from gee_jax._status import Code, Status, succeeded
from gee_jax.strategies._builders import runge_kutta

KUTTA = ([[0, 0, 0], ["1/2", 0, 0], [-1, 2, 0]], ["1/6", "2/3", "1/6"])


class Butcher(NamedTuple):
    """An explicit Runge-Kutta method in floats. It can be a static argument."""

    A: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int

    @classmethod
    def of(cls, method: Any) -> "Butcher":
        """Read the pair (A, b)."""
        if not isinstance(method, list | tuple) or len(method) != 2:
            raise TypeError(f"method is {method!r:.60}. Give the Butcher tableau as (A, b).")
        A, b, order = runge_kutta(*method)
        return cls(tuple(tuple(map(float, row)) for row in A), tuple(map(float, b)), order)

    def slopes(self, f: Callable[[int, Arrays], Arrays], y: Arrays, dt: Array) -> list[Arrays]:
        """Each stage's slope, where `f` takes the stage's number and its value."""
        k: list[Arrays] = []
        for i, row in enumerate(self.A):
            k.append(f(i, advanced(y, dt, row, k)))
        return k


class Course(NamedTuple):
    """A problem on `n` equal steps, with the state as a list of leaves."""

    f: Callable[[Array, Arrays], Arrays]
    y0: Arrays
    t0: Array
    dt: Array
    n: int

    def time(self, step: Any, fraction: float = 0) -> Array:
        """The time within a step."""
        return self.t0 + (jnp.asarray(step, self.dt.dtype) + fraction) * self.dt

    def slopes(self, method: Butcher, step: Any, y: Arrays) -> list[Arrays]:
        """The slopes of one step from y."""
        return method.slopes(lambda i, y: self.f(self.time(step, sum(method.A[i])), y), y, self.dt)


def combined(weights: Sequence[Any], terms: Sequence[Arrays]) -> Arrays:
    """Σ weights[i]·terms[i], leaf by leaf, in each leaf's dtype."""
    return [
        reduce(operator.add, (jnp.asarray(w, x.dtype) * x for w, x in zip(weights, leaves)))
        for leaves in zip(*terms)
    ]


def advanced(y: Arrays, dt: Array, weights: Sequence[float], k: Sequence[Arrays]) -> Arrays:
    """y + dt·Σ weights[i]·k[i]."""
    return combined([1, dt], [y, combined(weights, k)]) if k else y


def preceded(first: Any, rest: Any) -> Any:
    """Stacked states, with one more in front."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


# Gives y and ε after each step, and the number of calls of f.
Strategy = Callable[[Any, Course], tuple[Sample, int]]


def solve_on_grid(
    strategy: Strategy,
    settings: Any,
    problem: tuple[Any, ...],
    steps: Any,
    save_at: Any,
    throw: bool,
) -> Solution:
    """Run `strategy(settings, course)` on the problem (f, t_span, y0, args)."""
    if not isinstance(steps, FixedStep):
        raise TypeError(f"steps is {steps!r:.60}. This strategy needs equal steps: give FixedStep.")
    if not (save_at is None or (isinstance(save_at, str) and save_at == "steps")):
        raise ValueError(f'save_at is {save_at!r:.60}. This strategy takes None or "steps".')
    f, t_span, y0, args = problem
    call = Call(DEFAULT_METHOD, steps, "steps", backend="xla")
    spec, values, *_ = make_request(f, t_span, y0, args, None, call)
    if not isinstance(steps.n, int) and any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((values.span, values.control))
    ):
        raise ValueError("steps or t_span is traced. Give FixedStep(n=...) a Python integer.")
    solution = _solve(strategy, settings, spec, save_at is not None, values)
    return raise_if_failed(solution) if throw else solution


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
@jax.numpy_dtype_promotion("standard")
def _solve(
    strategy: Strategy, settings: Any, spec: Spec, every_step: bool, values: Values
) -> Solution:
    plan, problem = spec.plan, problem_of(spec, values)
    dt = problem.direction * problem.span / plan.saving.slots
    course = Course(
        partial(plan.model.f, params=problem.params), problem.y0, problem.t0, dt, plan.saving.slots
    )
    sample, evals = strategy(settings, course)
    sample = preceded(Sample(problem.y0, problem.error0), sample)
    ts = course.time(np.arange(course.n + 1)).at[-1].set(problem.t1)
    sizes, error_sizes = (
        reduce(jnp.maximum, (abs(a).reshape(len(ts), -1).max(axis=1, initial=0) for a in leaves))
        for leaves in jax.lax.stop_gradient(sample)
    )
    finite = jnp.isfinite(sizes + error_sizes)
    code = first_code(
        (~finite[0], Code.BAD_Y0),
        (~finite.all(), Code.NOT_FINITE),
        (error_sizes.max() > LARGE_ERROR_SHARE * sizes.max(), Code.LARGE_ERROR),
        otherwise=jnp.int32(Code.OK),
    )
    code = jnp.where(problem.fault != 0, problem.fault, code)
    status = Status(code, jax.lax.stop_gradient(ts[jnp.maximum(jnp.cumprod(finite).sum() - 1, 0)]))
    stats = Stats(*map(jnp.int32, (course.n, 0, evals, 1, evals)))
    if not every_step:
        ts, sample = jax.tree.map(lambda a: a[-1:], (ts, sample))
    ys, errors = map(spec.state.unflatten, sample)
    return Solution(ts, ys, errors, succeeded(code), status, stats)
