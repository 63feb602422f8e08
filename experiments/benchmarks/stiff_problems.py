"""What the stiff benchmarks share: times, scales, references, and Diffrax's solver."""

from functools import cache
from typing import Any

import diffrax
import jax
import numpy as np
from scipy.integrate import solve_ivp

from gee_jax.problems import Problem

# atol over rtol, where some components that matter are far below 1.
_SCALES = {"e5": 1e-17, "robertson": 1e-4, "hires": 1e-2, "peroxidase": 1e-2}
_SCALES |= dict.fromkeys(("pollu", "mapk_cascade", "heart_cell"), 1e-3)
_OUTPUTS = 16


def scale_of(problem: Problem) -> float:
    return _SCALES.get(problem.name, 1.0)


def times_of(problem: Problem) -> np.ndarray:
    end = problem.t_span[1]
    if problem.name in ("e5", "robertson"):
        return np.geomspace(1e-9 * end, end, _OUTPUTS)
    return np.linspace(0, end, _OUTPUTS + 1)[1:]


@cache
def _compiled(problem: Problem) -> tuple[Any, Any]:
    return jax.jit(problem.f), jax.jit(jax.jacfwd(problem.f, 1))


def by_scipy(problem: Problem, method: str, rtol: float, args: Any = None) -> np.ndarray:
    """With the exact Jacobian. NaN if it fails."""
    (f, jacobian), ts = _compiled(problem), times_of(problem)
    options = {"rtol": rtol, "atol": rtol * scale_of(problem), "jac": jacobian}
    given = (jax.device_put(args or problem.args),)
    result = solve_ivp(f, problem.t_span, problem.y0, method, ts, args=given, **options)
    return result.y.T if result.success else np.full((len(ts), len(problem.y0)), np.nan)


def reference(problem: Problem) -> np.ndarray:
    return problem.exact(times_of(problem)) if problem.exact else by_scipy(problem, "Radau", 1e-12)


def by_kvaerno(problem: Problem, args: Any, rtol: Any, most: int = 100_000) -> Any:
    """With the PI gains that Diffrax's manual suggests for stiff problems."""
    controller = diffrax.PIDController(rtol, rtol * scale_of(problem), pcoeff=0.3, icoeff=0.4)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(problem.f),
        diffrax.Kvaerno5(),
        *problem.t_span,
        None,
        problem.y0,
        args,
        stepsize_controller=controller,
        saveat=diffrax.SaveAt(ts=times_of(problem)),
        max_steps=most,
        throw=False,
    ).ys
