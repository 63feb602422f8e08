"""Messages that name the cause of the mistakes which users of other solvers make most."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from gee_jax._files import suggestion

P = ParamSpec("P")
T = TypeVar("T")

# What a model's functions are called with.
STATE = "t, y, args"
_TOLERANCES = (
    "Give steps=gee.LocalTol(rtol, atol), or steps=gee.GlobalTol(rtol, atol) to limit the error of "
    "the answer."
)
# SciPy's and Diffrax's names, and ours.
_INSTEAD = {
    **dict.fromkeys(("rtol", "atol", "tol", "stepsize_controller"), _TOLERANCES),
    **dict.fromkeys(("t_eval", "ts", "saveat"), "Give the times as save_at=."),
    **dict.fromkeys(("t0", "t1"), "Give t_span=(t0, t1)."),
    **dict.fromkeys(("dt0", "first_step"), "Give steps=gee.LocalTol(dt0=...)."),
    **dict.fromkeys(("dt_max", "max_step"), "Give steps=gee.LocalTol(dt_max=...)."),
    **dict.fromkeys(("dt_min", "min_step"), "Give steps=gee.LocalTol(dt_min=...)."),
    **dict.fromkeys(("jac", "jac_sparsity"), "Leave it out: the Jacobian is taken from f."),
    **dict.fromkeys(("in_axes", "mesh", "chunk_size", "progress"), "Call gee.solve_batch."),
    "dt": "Give steps=gee.FixedStep(dt).",
    "dense_output": "Give dense=True.",
    "events": "Give event=, which also takes a list.",
    "fun": "Give it as f=.",
    "solver": "Give method=.",
}


def explaining_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with a remedy in the error for a keyword that it lacks."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name not in known:
                remedy = _INSTEAD.get(name) or suggestion(name, known)
                raise TypeError(f"{function.__name__} has no argument {name!r}. {remedy}")
        return function(*args, **keywords)

    return checked


def check_signatures(functions: Iterable[tuple[str, Any, str]]) -> None:
    """Raise for one that cannot be called. Each comes with its name and its parameters' names."""
    for name, function, parameters in functions:
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # It is None, or built in.
            continue
        extras = {"fired": None} if name == "reset" and "fired" in signature.parameters else {}
        try:
            signature.bind(*parameters.split(), **extras)
        except TypeError:
            scipy = " gee.solve_ivp takes SciPy's form, f(t, y, *args)." if name == "f" else ""
            raise TypeError(
                f"{name} takes ({', '.join(signature.parameters)}), but is called with "
                f"({parameters}). Give it exactly these parameters, even if it does not use them "
                f"all. Several constants go into args together, as a tuple or a dict.{scipy}"
            ) from None
