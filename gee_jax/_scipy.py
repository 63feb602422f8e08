"""SciPy's `solve_ivp`, with the global error."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.events import Event
from gee_jax._api.frames import without_tables
from gee_jax._api.options import GlobalTol, LocalTol
from gee_jax._api.solution import Solution
from gee_jax._api.solve import solve
from gee_jax._files import suggestion
from gee_jax._methods.catalogue import DEFAULT_METHOD, MethodLike
from gee_jax._status import Code

_METHODS = dict.fromkeys(("RK23", "RK45", "DOP853"), DEFAULT_METHOD)
_METHODS |= {"Radau": "stiff", "BDF": "stiff", "LSODA": "auto"}
_OPTIONS = ("rtol", "atol", "first_step", "max_step", "min_step", "max_steps", "global_tol", "mass")
# These describe the Jacobian, which is taken from `fun` itself.
_NEEDLESS = ("jac", "jac_sparsity", "lband", "uband")
# SciPy has no limit. Room to record steps grows tenfold at a time, up to this much.
_MOST_STEPS = 1_000_000
_MOST_NUMBERS = 10**8
# SciPy raises a smaller rtol to this.
_LEAST_RTOL = 100 * np.finfo(float).eps
# Programs compare with these, so they are SciPy's own.
_MESSAGES = {
    Code.OK: "The solver successfully reached the end of the integration interval.",
    Code.EVENT: "A termination event occurred.",
}


class IvpResult(dict[str, Any]):
    """SciPy's result: a dict whose keys are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=8, edgeitems=2):
            lines = [
                f"{key:>9}: {value}".replace("\n", "\n" + " " * 11) for key, value in self.items()
            ]
        return "\n".join(lines)


class _Nothing(np.ndarray):
    """An empty result, which is false like the empty list that SciPy gives."""

    def __bool__(self) -> bool:
        return False


class DenseSolution:
    """`sol(t)` is y, with the components first, and `sol.error(t)` its error. NaN outside."""

    def __init__(self, solution: Solution, t0: float, size: int) -> None:
        self._solution, self._size = solution, size
        self.t_min, self.t_max = sorted((t0, float(solution.status.t)))

    def __call__(self, t: Any) -> np.ndarray:
        return np.array(self._at(t).ys).T[: self._size]

    def error(self, t: Any) -> np.ndarray:
        """The estimate of exact − sol(t)."""
        return np.array(self._at(t).errors).T[: self._size]

    def _at(self, t: Any) -> Solution:
        with jax.enable_x64(True):
            still = self.t_min == self.t_max
            return self._solution.evaluate(
                np.full(np.shape(t), self.t_min) if still else np.asarray(t, float)
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Adapted:
    """`function(t, y, *args)` in our calling convention. Equal ones share compiled code."""

    function: Any
    is_slope: bool = dataclasses.field(metadata={"static": True})
    vectorized: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, t: Any, y: Any, args: Any) -> Any:
        value = self.function(t, y[:, None] if self.vectorized else y, *args)
        if type(value) in (list, tuple):
            value = jnp.concatenate([jnp.ravel(jnp.asarray(entry)) for entry in value])
        value = jnp.asarray(value)
        if not self.is_slope:
            if value.size != 1:
                raise ValueError(f"an event returned shape {value.shape}. Return one number.")
            return value.astype(float) if jnp.issubdtype(value.dtype, jnp.integer) else value
        return jnp.broadcast_to(value.ravel(), y.shape) if value.size in (1, y.size) else value


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    method: MethodLike = DEFAULT_METHOD,
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    first_step: float | None = None,
    max_step: float = np.inf,
    min_step: float = 0.0,
    max_steps: int | None = None,
    global_tol: bool = False,
    mass: Any = None,
    **unsupported: Any,
) -> IvpResult:
    """`scipy.integrate.solve_ivp` for a `fun` written with `jax.numpy`. It computes in float64.

    The result has SciPy's fields, and `error`: the estimate of exact − y, in the shape of `y`.

    Args:
        fun: `fun(t, y, *args)` returns the derivative of y.
        t_span: (t0, t1). t1 may be infinite if an event ends the solve.
        y0: The initial state, with one axis.
        method: One of our methods, or SciPy's by name or as its class. "RK23", "RK45" and
            "DOP853" stand for the default, "Radau" and "BDF" for "stiff", and "LSODA" for "auto".
        t_eval: The times to save. By default every step.
        dense_output: Also return `sol`, a function of time.
        events: As in SciPy. One that is zero at t0 does not occur there.
        vectorized: Whether `fun` expects y as a column.
        args: A tuple of further arguments for `fun` and the events.
        rtol, atol: The tolerances. `atol` may have an entry for each component.
        first_step, max_step, min_step: The first step, and bounds on all steps.
        unsupported: `jac`, `jac_sparsity`, `lband` and `uband` are ignored. Others raise an error.
        max_steps: The most steps to attempt. By default up to a million.
        global_tol: Hold the global error under the tolerances, as `GlobalTol` does.
        mass: The constant matrix M of M·y' = fun. The default method, and each of SciPy's names,
            then stand for "stiff".

    Example:
        >>> import gee_jax as gee
        >>> result = gee.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 2.0], t_eval=[0, 0.5, 1])
        >>> result.y.shape, result.error.shape, result.success
        ((2, 3), (2, 3), True)
    """
    for key in unsupported.keys() - _NEEDLESS:
        raise TypeError(f"solve_ivp lacks the option {key!r}. {suggestion(key, _OPTIONS)}")
    t_span, y0, t_eval, rtol = map(without_tables, (t_span, y0, t_eval, rtol))
    start, triggers = _checked_start(fun, y0, args), _events(events)
    control, size = GlobalTol if global_tol else LocalTol, len(start)
    if not size:
        fun, start, t_span, triggers = lambda t, y, *_: 0 * y, np.zeros(1), (t_span[0],) * 2, []
        t_eval, rtol, atol, mass = None, 1.0, 1.0, None
    name = method.__name__ if isinstance(method, type) else method
    name = _METHODS.get(name, name) if isinstance(name, str) else name
    if mass is not None and isinstance(name, str) and name == DEFAULT_METHOD:
        name = "stiff"
    with jax.enable_x64(True):
        solution = _solve_with_room(
            _Adapted(fun, True, bool(vectorized)),
            t_span,
            start,
            jax.tree.map(_widened, () if args is None else tuple(args)),
            method=name,
            mass=mass,
            steps=control(_usable(rtol), atol, dt0=first_step, dt_min=min_step, dt_max=max_step),
            save_at="steps" if t_eval is None else t_eval if np.size(t_eval) else None,
            dense=bool(dense_output),
            event=triggers,
            max_steps=max_steps,
            throw=False,
        )
    result = _result(solution, size, t_eval is None or bool(np.size(t_eval)))
    if events is not None:
        result.update(_crossings(solution, len(triggers)))
    if dense_output:
        result.update(sol=DenseSolution(solution, float(t_span[0]), size))
    return result


def _checked_start(fun: Any, y0: Any, args: Any) -> np.ndarray:
    if not callable(fun):
        raise TypeError(f"fun is {fun!r:.60}. Give a function of (t, y, *args).")
    if not (args is None or hasattr(args, "__len__")):
        raise TypeError(
            f"Supplied 'args' cannot be unpacked: it is {args!r:.60}. Give a tuple, such as "
            f"args=({args},)."
        )
    start = np.asarray(y0)
    if start.ndim != 1 or start.dtype.kind not in "biufc":
        raise ValueError(f"y0 is {y0!r:.60}. Give a one-dimensional array of numbers.")
    if not np.isfinite(start).all():
        raise ValueError(
            f"y0 is {y0!r:.60}. All components of the initial state `y0` must be finite."
        )
    return start.astype(complex if start.dtype.kind == "c" else float)


def _usable(rtol: Any) -> Any:
    given = np.asarray(rtol)
    if given.dtype.kind not in "iuf" or not ((given >= 0) & (given < _LEAST_RTOL)).any():
        return rtol
    warnings.warn(
        f"At least one element of rtol is below {_LEAST_RTOL:.2g}, and is raised to that.",
        stacklevel=3,
    )
    return np.where(given < 0, given, np.maximum(given, _LEAST_RTOL))


def _widened(value: Any) -> Any:
    narrow = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact)
    return value.astype(np.result_type(value.dtype, np.float64)) if narrow else value


def _events(events: Any) -> list[Event]:
    found = []
    for i, event in enumerate([] if events is None else [events] if callable(events) else events):
        terminal: Any = getattr(event, "terminal", None) or 0
        if not (np.asarray(terminal).dtype.kind in "biuf" and terminal >= 0 and terminal % 1 == 0):
            raise ValueError(
                f"The `terminal` attribute of events[{i}] is {terminal!r:.60}. Give True, False or "
                "a number of crossings."
            )
        direction = int(np.sign(getattr(event, "direction", 0)))
        found.append(Event(_Adapted(event, False, False), direction, int(terminal)))
    return found


def _ran_out(solution: Solution, limit: int | None) -> bool:
    """Whether more steps would have led further. A stiff solve may instead have lost its course."""
    attempts = int(solution.stats.steps) + int(solution.stats.rejected)
    return solution.status.code in (Code.MAX_STEPS, Code.STIFF) and attempts >= (limit or 0)


def _solve_with_room(f: Any, t_span: Any, y0: np.ndarray, args: Any, **options: Any) -> Solution:
    """SciPy has no limits, so ours grow tenfold at a time."""
    most = min(_MOST_STEPS, _MOST_NUMBERS // (y0.size * (10 if options["dense"] else 2)))
    limited = options["max_steps"] is not None
    while True:
        solution = solve(f, t_span, y0, args, **options)
        if solution.crossings and solution.status.code == Code.MAX_CROSSINGS:
            name, used = "max_crossings", int(solution.crossings.count)
        elif _ran_out(solution, options["max_steps"]) and not limited:
            name, used = "max_steps", options["max_steps"] or int(solution.stats.steps)
        else:
            return solution
        options[name] = 10 ** len(str(used))
        if options[name] > most:
            return solution


def _result(solution: Solution, size: int, wanted: bool) -> IvpResult:
    t, y, error = map(np.array, (solution.ts, solution.ys, solution.errors))
    reached, code = np.isfinite(y).all(axis=1) & wanted, Code(int(solution.status.code))
    saved = {"t": t[reached], "y": y[reached].T[:size], "error": error[reached].T[:size]}
    jacobians = int(np.asarray(solution.stats.jacobians))
    return IvpResult(
        message=_MESSAGES.get(code) or str(solution.status),
        success=code in _MESSAGES,
        status=int(code) if code in _MESSAGES else -1,
        **{key: x if reached.any() else x.view(_Nothing) for key, x in saved.items()},
        sol=None,
        t_events=None,
        y_events=None,
        nfev=int(solution.stats.evals),
        njev=jacobians,
        nlu=jacobians,
    )


def _crossings(solution: Solution, count: int) -> dict[str, list[np.ndarray]]:
    found = jax.tree.map(np.array, solution.crossings)
    own = [found.index == i for i in range(count)]
    return {
        "t_events": [found.t[mask] for mask in own],
        "y_events": [found.y[mask] if mask.any() else np.array([]) for mask in own],
    }
