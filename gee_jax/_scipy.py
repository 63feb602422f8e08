"""SciPy's `solve_ivp`, with the global error."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._api.events import Event
from gee_jax._api.options import GlobalTol, LocalTol
from gee_jax._api.solution import Solution
from gee_jax._api.solve import solve
from gee_jax._files import suggestion
from gee_jax._methods.catalogue import DEFAULT_METHOD, MethodLike
from gee_jax._status import Code

_METHODS = dict.fromkeys(("RK23", "RK45", "DOP853"), DEFAULT_METHOD)
_METHODS |= {"Radau": "stiff", "BDF": "stiff", "LSODA": "auto"}
_OPTIONS = ("rtol", "atol", "first_step", "max_step", "min_step", "max_steps", "global_tol")
# These describe the Jacobian, which is taken from `fun` itself.
_NEEDLESS = ("jac", "jac_sparsity", "lband", "uband")
# SciPy has no limit. Room to record steps grows tenfold at a time, up to this much.
_MOST_STEPS = 1_000_000
_MOST_NUMBERS = 10**8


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


class DenseSolution:
    """`sol(t)` is y, with the components first, and `sol.error(t)` its error. NaN outside."""

    def __init__(self, solution: Solution, t0: float) -> None:
        self._solution = solution
        self.t_min, self.t_max = sorted((t0, float(solution.status.t)))

    def __call__(self, t: Any) -> np.ndarray:
        return np.array(self._at(t).ys).T

    def error(self, t: Any) -> np.ndarray:
        """The estimate of exact − sol(t)."""
        return np.array(self._at(t).errors).T

    def _at(self, t: Any) -> Solution:
        with jax.enable_x64(True):
            return self._solution.evaluate(np.asarray(t, float))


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
    **unsupported: Any,
) -> IvpResult:
    """`scipy.integrate.solve_ivp` for a `fun` written with `jax.numpy`. It computes in float64.

    The result has SciPy's fields, and `error`: the estimate of exact − y, in the shape of `y`.

    Args:
        method: One of our methods. "RK23", "RK45" and "DOP853" stand for the default, "Radau"
            and "BDF" for "stiff", and "LSODA" for "auto". `jac` and `jac_sparsity` are ignored.
        events: As in SciPy, but each must have `terminal = True`.
        max_steps: The most steps to attempt. By default up to a million.
        global_tol: Hold the global error under the tolerances, as `GlobalTol` does.

    Example:
        >>> import gee_jax as gee
        >>> result = gee.solve_ivp(lambda t, y: -y, (0, 1), [1.0, 2.0], t_eval=[0, 0.5, 1])
        >>> result.y.shape, result.error.shape, result.success
        ((2, 3), (2, 3), True)
    """
    for name in unsupported.keys() - _NEEDLESS:
        raise TypeError(
            f"solve_ivp lacks the option {name!r}. Drop it. {suggestion(name, _OPTIONS)}"
        )
    if not callable(fun):
        raise TypeError(f"fun is {fun!r:.60}. Give a function of (t, y, *args).")
    if not (args is None or hasattr(args, "__len__")):
        raise TypeError(f"args is {args!r:.60}. Give a tuple, such as args=({args},).")
    start = np.asarray(y0)
    if start.ndim != 1 or start.dtype.kind not in "biufc":
        raise ValueError(f"y0 is {y0!r:.60}. Give a one-dimensional array of numbers.")
    stoppers = _terminal_events(events)
    control = GlobalTol if global_tol else LocalTol
    with jax.enable_x64(True):
        solution = _solve_with_room(
            _Adapted(fun, True, bool(vectorized)),
            t_span,
            start.astype(complex if start.dtype.kind == "c" else float),
            jax.tree.map(_widened, () if args is None else tuple(args)),
            method=_METHODS.get(method, method) if isinstance(method, str) else method,
            steps=control(rtol, atol, dt0=first_step, dt_min=min_step, dt_max=max_step),
            save_at="steps" if t_eval is None else t_eval,
            dense=bool(dense_output),
            event=stoppers,
            max_steps=max_steps,
            throw=False,
        )
    return _result(solution, float(t_span[0]), None if events is None else len(stoppers))


def _widened(value: Any) -> Any:
    narrow = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact)
    return value.astype(np.result_type(value.dtype, np.float64)) if narrow else value


def _terminal_events(events: Any) -> list[Event]:
    given = [] if events is None else [events] if callable(events) else list(events)
    for i, event in enumerate(given):
        terminal = getattr(event, "terminal", False)
        if terminal != 1:
            raise ValueError(
                f"events[{i}] has terminal={terminal}, but solve_ivp only has events that end the "
                "solve when they first occur. Set its terminal = True, or use dense_output."
            )
    return [
        Event(_Adapted(event, False, False), direction=int(np.sign(getattr(event, "direction", 0))))
        for event in given
    ]


def _ran_out(solution: Solution, limit: int | None) -> bool:
    """Whether more steps would have led further. A stiff solve may instead have lost its course."""
    attempts = int(solution.stats.steps) + int(solution.stats.rejected)
    return solution.status.code in (Code.MAX_STEPS, Code.STIFF) and attempts >= (limit or 0)


def _solve_with_room(f: Any, t_span: Any, y0: np.ndarray, args: Any, **options: Any) -> Solution:
    solution = solve(f, t_span, y0, args, **options)
    most = min(_MOST_STEPS, _MOST_NUMBERS // (y0.size * (10 if options["dense"] else 2)))
    room = 10 ** len(str(int(solution.stats.steps))) if options["max_steps"] is None else most + 1
    while _ran_out(solution, options["max_steps"]) and room <= most:
        options["max_steps"] = room
        solution = solve(f, t_span, y0, args, **options)
        room *= 10
    return solution


def _result(solution: Solution, t0: float, events: int | None) -> IvpResult:
    t, y, error = map(np.array, (solution.ts, solution.ys, solution.errors))
    reached = np.isfinite(y).all(axis=1)
    ok, event = bool(solution.ok), jax.tree.map(np.array, solution.event)
    jacobians = int(np.asarray(solution.stats.jacobians))
    t_events = y_events = None
    if events is not None:
        t_events = [np.array([event.t] * int(i == event.index)) for i in range(events)]
        y_events = [np.array([event.y] * int(i == event.index)) for i in range(events)]
    return IvpResult(
        message=str(solution.status),
        success=ok,
        status=int(solution.status.code) if ok else -1,
        t=t[reached],
        y=y[reached].T,
        error=error[reached].T,
        sol=None if solution.dense is None else DenseSolution(solution, t0),
        t_events=t_events,
        y_events=y_events,
        nfev=int(solution.stats.evals),
        njev=jacobians,
        nlu=jacobians,
    )
