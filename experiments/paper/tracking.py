"""Whether estimates follow the error through time."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import gee_jax as gee
from experiments.paper.tools import (
    FOLLOWS,
    LOSES,
    Finding,
    Outcome,
    draw_errors,
    fixed,
    label_steps,
    misfit,
    order_of,
    panels,
    true_errors,
)
from gee_jax.problems import get_problem
from gee_jax.strategies import prince_triple

PRINCE, KULIKOV, HULL = map(get_problem, ("prince42", "kulikov2013", "hull_b4"))


def unstable(quick: bool) -> Outcome:
    """Local control underestimates the error"""
    figure, axes = panels(3)
    findings = []
    runs = ((PRINCE, 10, "glee23b", 0.03), (KULIKOV, 3, "glee24", 5e-4))
    for (problem, t1, method, dt), ax in zip(runs, axes[1:]):
        f = jax.jit(lambda t, y, f=problem.f: f(t, y, None))
        peer = solve_ivp(f, (0, t1), problem.y0, "RK45", rtol=1e-3, atol=1e-2)
        error = abs(problem.exact(peer.t) - peer.y.T).max(axis=1)
        axes[0].semilogy(peer.t[1:], error[1:], label=f"RK45 on {problem.name}")
        sol = fixed(problem, t1, method, dt)
        true = true_errors(problem, sol)
        scale = abs(true).max(axis=0)
        draw_errors(ax, sol.ts, true / scale, sol.errors / scale[None], f"{problem.name}, {method}")
        ax.set_ylabel("error over its peak")
        worst = misfit(true, sol.errors, axis=0).max()
        findings += [
            Finding(
                f"RK45's error on {problem.name} is far above atol = 1e-2",
                f"{error.max():.2g}",
                error.max() > 0.1,
            ),
            Finding(
                f"`{method}` follows it in each component (Δt = {dt}, to t = {t1})",
                f"misfit {worst:.1%}",
                worst < FOLLOWS,
            ),
        ]
    axes[0].axhline(1e-2, color="k", ls=":", label="atol")
    axes[0].set(xlabel="t", ylabel="true error", title="RK45", ylim=(1e-8, None))
    return Outcome(figure, findings)


def long_times(quick: bool) -> Outcome:
    """Hull B4 to t = 1,000"""
    runs = [("glee24", 0.005, True), ("glee23", 0.005, False), ("glee23b", 0.005, False)]
    if not quick:
        runs += [("glee35", 0.005, False), ("gee2", 0.005, True), ("gee3", 0.02, True)]
        runs += [("gee4", 0.05, True), ("gee5", 0.1, True), ("gee6", 0.2, True)]
    figure = Figure(figsize=(9.5, 7), dpi=90, layout="constrained")
    axes = figure.subplots(3, 3, sharex=True).ravel()
    findings, ts = [], np.linspace(0, 1000, 201)
    for ax, (method, dt, follows) in zip(axes, runs):
        sol = fixed(HULL, 1000, method, dt, ts)
        true = true_errors(HULL, sol)
        share = misfit(true, sol.errors)
        norms = (np.linalg.norm(values, axis=1)[1:] for values in (true, sol.errors))
        draw_errors(ax, ts[1:], *norms, f"{method}, Δt = {dt}")
        ax.set(yscale="log", ylabel="norm of the error")
        claim = f"`{method}` {'follows' if follows else 'loses'} the error (Δt = {dt})"
        findings.append(
            Finding(claim, f"misfit {share:.1%}", share < FOLLOWS if follows else share > LOSES)
        )
    return Outcome(figure, findings)


def principal_error(quick: bool) -> Outcome:
    """Prince's triple misses the error"""
    counts = np.array([333, 666] if quick else [333, 666, 1332, 2664])
    sols = [
        prince_triple(PRINCE.f, (0, 10), PRINCE.y0, steps=gee.FixedStep(n=n), save_at="steps")
        for n in counts
    ]
    trues = [true_errors(PRINCE, sol) for sol in sols]
    sizes, estimates = ([abs(x).max() for x in xs] for xs in (trues, [s.errors for s in sols]))
    figure, (left, right) = panels(2)
    for label, history, ends in (
        ("true error", trues[0], sizes),
        ("estimate", sols[0].errors, estimates),
    ):
        left.semilogy(sols[0].ts[1:], abs(history[1:]), label=label)
        right.loglog(10 / counts, ends, "o-")
    left.set(xlabel="t", ylabel="error", title="prince42, Δt = 0.03")
    right.set(xlabel="Δt", ylabel="largest error")
    label_steps(right, 10 / counts)
    factor, slopes = sizes[0] / estimates[0], [order_of(10 / counts, x) for x in (estimates, sizes)]
    return Outcome(
        figure,
        [
            Finding(
                "the estimate is orders of magnitude too small", f"by {factor:,.0f}×", factor > 100
            ),
            Finding(
                "it has order 2, and misses a grown error of order 3",
                "slopes {:.2f} and {:.2f}".format(*slopes),
                np.allclose(slopes, [2, 3], atol=0.2),
            ),
        ],
    )


def blind_spot(quick: bool) -> Outcome:
    """RK3(2)G1's blind spot"""

    def f(t: float, y: jax.Array, args: None) -> jax.Array:
        return jnp.array([1.0, y[0] ** 3 / 6, 4 * y[0] ** 4])

    figure, axes = panels(2)
    findings = []
    for method, ax in zip(("rk32g1", "gee3"), axes):
        sol = gee.solve(
            f, (0, 5), np.zeros(3), method=method, steps=gee.FixedStep(0.05), save_at="steps"
        )
        true, estimate = 0.8 * np.asarray(sol.ts) ** 5 - sol.ys[:, 2], sol.errors[:, 2]
        draw_errors(ax, sol.ts, true, estimate, method)
        ax.set_ylabel("error of y₃")
        share, blind = misfit(true, estimate), method == "rk32g1"
        claim = f"`{method}` {'misses' if blind else 'follows'} the error of y₃' = 4·y₁⁴"
        findings.append(
            Finding(claim, f"misfit {share:.1%}", share > LOSES if blind else share < FOLLOWS)
        )
    return Outcome(figure, findings)
