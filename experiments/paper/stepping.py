"""Stability, adaptive steps, and a prescribed error."""

import numpy as np

import gee_jax as gee
from experiments.paper.tools import (
    FOLLOWS,
    Finding,
    Outcome,
    draw_errors,
    fixed,
    misfit,
    panels,
    true_errors,
)
from gee_jax.problems import get_problem

KULIKOV = get_problem("kulikov2013")


def stability(quick: bool) -> Outcome:
    """Stability regions"""
    figure, (left, right) = panels(2, width=4)
    gee.plot.stability(["glee23", "glee23b", "glee23g", "glee35", gee.DEFAULT_METHOD], left)
    findings = []
    for dt, colour in zip((0.25, 0.5, 0.75, 1.0), ("C5", "C6", "C8", "C9")):
        sol = fixed(get_problem("lstab2"), 60, "glee23b", dt)
        norm = np.linalg.norm(sol.ys, axis=1)
        left.plot([-dt, -dt], [dt, -dt], ".", color=colour)
        right.semilogy(sol.ts, norm, colour, label=f"Δt = {dt}")
        stable = dt < 1
        claim = f"`glee23b` is {'stable' if stable else 'unstable'} on lstab2 at Δt = {dt}"
        findings.append(
            Finding(claim, f"norm {norm[-1]:.1e} at t = 60", (norm[-1] < norm[0]) == stable)
        )
    right.set(xlabel="t", ylabel="norm of y", title="lstab2, glee23b")
    return Outcome(figure, findings)


def adaptive(quick: bool) -> Outcome:
    """Adaptive steps"""
    # dt_min would end the solve where the paper only clips the step, so it is checked instead.
    steps = gee.LocalTol(0.0, 1e-5, dt_max=1e-3, signal="increment")
    sol = gee.solve(KULIKOV.f, (0, 4), KULIKOV.y0, method="glee35", steps=steps, save_at="steps")
    ts, ys, errors = map(np.asarray, (sol.ts, sol.ys, sol.errors))
    # Each step is taken again by itself, so the increments do not come from the sum under test.
    again = gee.solve_batch(
        KULIKOV.f,
        (ts[:-1], ts[1:]),
        ys[:-1],
        error0=errors[:-1],
        in_axes={"t_span": 0, "y0": 0},
        method="glee35",
        steps=gee.FixedStep(n=1),
    )
    total = np.cumsum(again.errors[:, 0] - errors[:-1], axis=0)
    true, sizes = true_errors(KULIKOV, sol), np.diff(ts)[:-2]
    figure, (left, right) = panels(2)
    draw_errors(left, ts, true, errors, "kulikov2013, glee35")
    right.semilogy(ts[:-3], sizes, "C1")
    right.set(xlabel="t", ylabel="Δt", title="steps")
    share, gap = misfit(true, errors), misfit(errors[1:], total)
    varies = 1e-5 <= sizes.min() < sizes.max() / 2
    return Outcome(
        figure,
        [
            Finding(
                "the step varies within 1e-5 to 1e-3",
                f"{sizes.min():.1e} to {sizes.max():.1e}",
                varies,
            ),
            Finding("the estimate stays faithful", f"misfit {share:.1%}", share < FOLLOWS),
            Finding("the local increments sum to ε", f"to {gap:.0e} of it", gap < 1e-6),
        ],
    )


def prescribed(quick: bool) -> Outcome:
    """A prescribed global error by one rerun"""
    t1, goal = 5, 1e-4
    first = fixed(KULIKOV, t1, "glee35", 1e-3)
    suggested = 1e-3 * (goal / float(abs(first.errors).max())) ** (1 / 3)
    dt = 0.9 * suggested
    second = fixed(KULIKOV, t1, "glee35", dt)
    figure, axes = panels(2)
    for ax, sol, size in zip(axes, (first, second), (1e-3, dt)):
        draw_errors(ax, sol.ts, true_errors(KULIKOV, sol), sol.errors, f"Δt = {size:.2g}")
    before, after = (abs(true_errors(KULIKOV, sol)).max() for sol in (first, second))
    claim = f"a rerun at 0.9 of the step that ε suggests meets 1e-4 on kulikov2013 to t = {t1}"
    measured = f"error {before:.1e} at Δt = 0.001; ε suggests {suggested:.2g}; then {after:.1e}"
    return Outcome(figure, [Finding(claim, measured, goal / 2 < after <= goal < before)])
