"""Convergence of solutions and of estimates."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import gee_jax as gee
from experiments.paper.tools import (
    LOSES,
    Finding,
    Outcome,
    label_steps,
    misfit,
    order_of,
    panels,
    true_errors,
)
from gee_jax import strategies
from gee_jax.problems import Problem, get_problem


def _coupled(name: str, U: Any, weights: Any) -> gee.Tableau:
    """glee23 with another U, and other weights for y. These stay out of the catalogue."""
    A, B = [[0, 0, 0], [1, 0, 0], ["1/4", "1/4", 0]], [weights, ["1/6", "1/6", "2/3"]]
    return gee.Tableau(A, U, B, order=2, form="y-ytilde", decoupling="none", name=name)


PAPERS_COUPLED = _coupled("ỹ leaks into y", [[-4, 5], [1, 0], ["3/4", "1/4"]], [0, 0, 1])
OUR_COUPLED = _coupled("y leaks into ỹ", [[1, 0]] * 3, [0, 0, 1])
KUTTA = ([[0, 0, 0], ["1/2", 0, 0], [-1, 2, 0]], ["1/6", "2/3", "1/6"])


def _errors(ax: Any, problem: Problem, t1: float, method: Any, dts: np.ndarray) -> Any:
    """The error and the estimate's own error at t1, from one batch over step sizes."""
    with warnings.catch_warnings(action="ignore", category=gee.SolveWarning):
        sols = gee.solve_batch(
            problem.f,
            (0, t1),
            problem.y0,
            in_axes={"steps": 0},
            method=method,
            steps=gee.FixedStep(dts),
        )
    true = true_errors(problem, sols)
    sizes = [abs(x).max(axis=(1, 2)) for x in (true, np.asarray(sols.errors), true - sols.errors)]
    for size, style, label in zip(
        sizes, ("o-", "k--", "s-"), ("true error", "estimate", "their difference")
    ):
        ax.loglog(dts, size, style, markersize=3, label=label)
    ax.set(xlabel="Δt", ylabel="error", title=gee.get_method(method).name)
    label_steps(ax, dts)
    return sizes[0], sizes[2]


def orders(quick: bool) -> Outcome:
    """Convergence of the solution and of the estimate"""
    figure, axes = panels(2)
    findings, dts = [], 5 / (200 * 2.0 ** np.arange(5))
    for method, ax in zip(("glee23g", "glee35"), axes):
        p = gee.get_method(method).order
        slopes = [order_of(dts, x) for x in _errors(ax, get_problem("prince42"), 5, method, dts)]
        claim = f"`{method}` on prince42 has order {p}, and its estimate {p + 1}"
        holds = np.allclose(slopes, [p, p + 1], atol=0.15)
        findings.append(Finding(claim, "slopes {:.2f} and {:.2f}".format(*slopes), holds))
    return Outcome(figure, findings)


def decoupling(quick: bool) -> Outcome:
    """Decoupling"""
    figure, axes = panels(5, width=2.4)
    dts, shares = 3 / (4000 * 2.0 ** np.arange(5)), []
    for method, ax in zip((PAPERS_COUPLED, OUR_COUPLED, "glee23b", "glee24", "gee2"), axes):
        error, miss = _errors(ax, get_problem("kulikov2013"), 3, method, dts)
        shares.append(miss / error)
    papers, none, bu, bau, full = shares
    rates = [order_of(dts, share) for share in shares]
    claims = [
        (
            "none, the paper's counter-example: the estimate converges all the same",
            rates[0] > 0.8 and papers[-1] < 0.05,
        ),
        ("none, with every stage from y: it does not converge", none[-1] > LOSES),
        (
            "BU (`glee23b`): it converges, but later than with BAU",
            rates[2] > 0.7 and bu[0] > bau[0],
        ),
        ("BU and BAU (`glee24`): it converges", rates[3] > 0.8 and bau[-1] < 0.05),
        ("full (`gee2`): it converges", rates[4] > 0.8 and full[-1] < 0.05),
    ]
    return Outcome(
        figure,
        [
            Finding(
                claim,
                f"misfit {share[0]:.2%} at Δt = {dts[0]:.1e}, {share[-1]:.2%} at {dts[-1]:.1e}",
                holds,
            )
            for (claim, holds), share in zip(claims, shares)
        ],
    )


def all_strategies(quick: bool) -> Outcome:
    """All strategies side by side"""
    problem = get_problem("prince42")
    solvers = {
        "error equation": strategies.error_equation,
        "Zadunaisky": strategies.zadunaisky,
        "Prince's triple": strategies.prince_triple,
        "extrapolation": partial(gee.solve, method=strategies.extrapolation(*KUTTA)),
        **{name: partial(gee.solve, method=name) for name in ("rk32g1", "glee35", "gee3", "gee6")},
    }
    figure, (left, right) = panels(2, width=4.2)
    findings = []
    for name, solver in list(solvers.items())[: 3 if quick else None]:
        counts = np.array([160] if quick else [20, 40, 80, 160]) // (4 if name == "gee6" else 1)
        sols = [solver(problem.f, (0, 5), problem.y0, steps=gee.FixedStep(n=n)) for n in counts]
        evals = [int(sol.stats.evals) for sol in sols]
        shares = [misfit(true_errors(problem, sol), sol.errors) for sol in sols]
        left.loglog(evals, shares, "o-", markersize=3, label=name)
        right.loglog(
            evals, [abs(true_errors(problem, s) - s.errors).max() for s in sols], "o-", markersize=3
        )
        fails = name == "Prince's triple"
        claim = f"{name} {'fails' if fails else 'converges'} on prince42"
        measured = f"misfit {shares[-1]:.2%} for {evals[-1]:,} calls of f"
        findings.append(Finding(claim, measured, shares[-1] > LOSES if fails else shares[-1] < 0.1))
    left.set(xlabel="calls of f", ylabel="misfit of the estimate")
    right.set(xlabel="calls of f", ylabel="true error of corrected")
    return Outcome(figure, findings)
