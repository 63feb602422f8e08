"""`solve`: one trajectory."""

from collections.abc import Callable
from typing import Any

from gee_jax._api.advice import explaining_keywords
from gee_jax._api.events import EventLike, Impulses
from gee_jax._api.failure import raise_if_failed, without_padding
from gee_jax._api.handover import with_handover
from gee_jax._api.memory import check_fits, device_memory
from gee_jax._api.options import Steps
from gee_jax._api.request import Call, Request, make_request
from gee_jax._api.solution import Solution
from gee_jax._api.trajectory import solve_trajectory
from gee_jax._backends.choice import Backend
from gee_jax._backends.compiled import jit_for
from gee_jax._methods.catalogue import DEFAULT_METHOD, MethodLike


@explaining_keywords
def solve(
    f: Callable[[Any, Any, Any], Any],
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    method: MethodLike = DEFAULT_METHOD,
    steps: Steps | None = None,
    save_at: Any = None,
    save_fn: Callable[[Any, Any, Any], Any] | None = None,
    dense: bool = False,
    error0: Any = None,
    event: EventLike | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    backend: Backend = "auto",
    mass: Any = None,
    impulses: Impulses | None = None,
    max_crossings: int | None = None,
    settle: bool = False,
) -> Solution:
    """Solve y' = f(t, y, args) from y(t0) = y0, and estimate the global error.

    It works under `jit`, `vmap`, `shard_map`, and derivatives of any mode and order.

    Args:
        f: Returns the derivative, in the structure, shapes and dtypes of y.
        t_span: (t0, t1). t1 may lie before t0, and be infinite if an event ends the solve.
        y0: A pytree of real or complex arrays. Its dtype decides the precision. A list of numbers
            stays a list if f returns a list, and `ys[-1]` is then the last component at all
            times. Give an array to have `ys[-1]` be the last state.
        args: Passed on to `f` and the other functions. A data frame is a dict of its columns.
        method: A catalogue name, the path of a method's file, or a `Tableau`. "stiff" is the best
            stiff method, and "auto" takes it for the trajectories that need it.
        steps: `LocalTol`, `GlobalTol`, `FixedStep` or `Grid`. By default `LocalTol(1e-6, 1e-6)`.
        save_at: None for t1 only, times sorted from t0 to t1, or "steps" for t0 and every step.
            Under `jit`, "steps" pads with NaN to `max_steps` + 1 entries.
        save_fn: `save_fn(t, y, args)` is saved in place of y, with its own error.
        dense: Keep each step's interpolant, for `Solution.evaluate`.
        error0: The error that y0 already carries, to continue an earlier solve.
        event: An `Event`, a `SteadyState`, a function whose first zero ends the solve, or a list.
        max_steps: The most steps, accepted or rejected, in a pass. By default 100,000 for
            adaptive steps, or fewer for a large state whose steps are all kept.
        throw: Raise `SolveError` if the solve fails. Otherwise `ok` and `status` tell.
        backend: "kernel" compiles the whole solve into one native function, and raises with the
            cause if it cannot. "xla" serves any f on any device. "auto" takes the faster.
        mass: The constant matrix M of M·y' = f, over the flattened leaves of y. It may be singular,
            if the system is of index 1. It needs a stiff method.
        impulses: Changes of the state at given times.
        max_crossings: The length of `Solution.crossings`. A solve with more fails. By default
            1,024; or down to 256 in a large batch, and fewer for a large state.
        settle: Solve for the algebraic part of y0, with M·y0 kept, however far off it is.

    Example:
        >>> import gee_jax as gee
        >>> sol = gee.solve(lambda t, y, args: -y, (0, 1), 1.0, steps=gee.GlobalTol(1e-4, 1e-4))
        >>> print(f"{sol.ys[0]:.3f}")
        0.368
    """
    call = Call(
        method,
        steps,
        save_at,
        save_fn,
        dense,
        error0,
        event,
        max_steps,
        backend,
        mass,
        impulses,
        max_crossings,
        settle,
    )
    request = make_request(f, t_span, y0, args, None, call)
    solution, plan = with_handover(request, _run), request.spec.plan
    if throw:
        solution = raise_if_failed(solution)
    return without_padding(solution) if plan.saving.steps and not plan.step_count else solution


def _run(request: Request) -> Solution:
    check_fits(request.spec.plan, 1, device_memory(1))
    return jit_for(solve_trajectory, request.spec)(request.values)
