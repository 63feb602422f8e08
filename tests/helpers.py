"""Problems with known solutions, and ways to measure against them."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[1]
# Compiling dominates the tests' time, so most take the cheapest good method.
CHEAP = "gee3"


def decay(t, y, k):
    return -k * y


def oscillator(t, y, w):
    """From (1, 0), the solution is `wave(t, w)`."""
    return jnp.array([y[1], -(w**2) * y[0]])


def wave(t, w):
    return np.stack([np.cos(w * t), -w * np.sin(w * t)], axis=-1)


def reference(problem, ts):
    """The closed form, or SciPy at a tight tolerance."""
    if problem.exact:
        return problem.exact(ts)
    f = jax.jit(lambda t, y: problem.f(t, y, problem.args))
    method, rtol = ("Radau", 1e-12) if problem.source else ("DOP853", 1e-13)  # Stiff ones have one.
    return solve_ivp(f, problem.t_span, problem.y0, method, ts, rtol=rtol, atol=1e-14).y.T


def radau(problem, ts):
    f = jax.jit(lambda t, y: problem.f(t, y, problem.args))
    options = {
        "rtol": 1e-8,
        "atol": 1e-24 if problem.name == "e5" else 1e-12,
        "jac": jax.jit(jax.jacfwd(f, 1)),
    }
    return solve_ivp(f, problem.t_span, problem.y0, "LSODA", ts, **options).y.T


def misfit(sol, exact):
    """How far the estimate is from the true error, as a share of the true error."""
    true = exact - np.asarray(sol.ys)
    return np.abs(true - np.asarray(sol.errors)).max() / np.abs(true).max()


def slope(counts, errors):
    """The order of convergence."""
    return -np.polyfit(np.log(counts), np.log(np.abs(errors)), 1)[0]


def start_python(*arguments, cwd=ROOT):
    """A new interpreter that imports this checkout."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    """The output of a process, which must end with this status."""
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def counting_lanes():
    """The f of y = 1 + sin(w·t), and a list that gains the number of lanes at each call."""
    lanes = []

    def counted(y):
        lanes.append(y.size)
        return y

    def f(t, y, w):
        y = jax.pure_callback(counted, jax.typeof(y), y, vmap_method="broadcast_all")
        return w * jnp.cos(w * t) + 0 * y

    return f, lanes
