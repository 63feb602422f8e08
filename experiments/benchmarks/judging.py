"""Solves a family under `GlobalTol` at random tolerances, and holds each answer to the truth."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

import gee_jax as gee
from gee_jax._solver.monitors.stability import Stability
from gee_jax._solver.plan import Plan

# A problem is well conditioned if its tolerance is this many of its amplified roundings.
ROOM = 30.0
SAVED_TIMES = np.arange(1, 17) / 16
DENSE_TIMES = np.linspace(0, 1, 513)
# In hindsight, `LocalTol` may have these multiples of the tolerance, with an rtol in this range.
LOCAL_FACTORS, LOCAL_RTOLS = np.geomspace(1e-3, 1e3, 13), (1e-15, 0.1)
# No other solve has this limit, so that none shares the compiled solver that lacks its guards.
_UNGUARDED_STEPS = 3001
TIGHTEST = {np.float64: 12, np.float32: 6}


class Verdicts(NamedTuple):
    """For each problem. `share` is the true error over the tolerance, or that of the gradient."""

    ok: np.ndarray
    share: np.ndarray
    well_conditioned: np.ndarray
    codes: np.ndarray
    evals: np.ndarray
    attempts: np.ndarray
    rtol: np.ndarray
    limit: float

    @property
    def falsely_ok(self) -> np.ndarray:
        return self.ok & ~(self.share <= self.limit)


class Costs(NamedTuple):
    """Figures for each well-conditioned problem of a family.

    Attributes:
        of_global: The calls under `GlobalTol`, over the fewest with which `LocalTol` is as right.
        share: The true error under `GlobalTol`, over the tolerance.
        of_local: The attempts under `LocalTol`, over those without its guards.
    """

    of_global: np.ndarray
    share: np.ndarray
    of_local: np.ndarray


def judge(
    draw: Callable[..., Any],
    n: int,
    seed: int,
    dtype: Any = np.float64,
    method: Any = gee.DEFAULT_METHOD,
    tightest: float | None = None,
    control: Callable[..., Any] = gee.GlobalTol,
    max_steps: int | None = None,
) -> Verdicts:
    """Half of the problems have atol = rtol, and the rest an atol of up to 1,000 times less.

    `control` makes the step control from each problem's rtol and atol.
    """
    random = np.random.default_rng(seed)
    family = draw(random, n)
    rtol = 10 ** -random.uniform(1, tightest or TIGHTEST[dtype], n)
    atol = rtol * 10 ** -np.maximum(random.uniform(-3, 3, n), 0)
    # An odd seed saves only the end, where a single number must show what went wrong.
    ts = SAVED_TIMES[-1:] if seed % 2 else SAVED_TIMES

    def solve(args: Any) -> Any:
        return gee.solve_batch(
            family.f,
            (0, 1),
            family.y0.astype(dtype),
            args,
            in_axes={"y0": 0, "args": 0, "steps": 0, "impulses": 0},
            method=family.method or method,
            mass=family.mass,
            steps=control(rtol, atol),
            save_at=None if len(ts) == 1 or family.event_time is not None else ts,
            event=family.event,
            impulses=family.impulses and family.impulses(args),
            dense=family.dense,
            max_steps=max_steps or (3000 if family.dense else None),
        )

    def first_component(args: Any) -> Any:
        sols = solve(args)
        return sols.ys[:, -1, 0].sum(), sols

    def shares(exact: np.ndarray, found: Any) -> np.ndarray:
        found = np.asarray(found, float).reshape(n, -1)
        return (
            abs(exact.reshape(n, -1) - found) / (atol[:, None] + rtol[:, None] * abs(found))
        ).max(1)

    args = tuple(column[:, 0].astype(dtype) for column in family.args)
    with (
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        warnings.simplefilter("ignore", gee.SolveWarning)
        sols: Any = None if family.gradient else solve(args)
        if family.gradient:
            found, sols = jax.grad(first_component, has_aux=True)(args)
            found, exact = np.stack(found, 1), np.hstack(family.gradient)
            share = abs(found - exact).max(1) / (atol + rtol * abs(exact).max(1))
        elif family.event_time is not None:
            end = np.minimum(family.event_time, 1)
            share = np.maximum(shares(end, sols.ts), shares(family.exact(end), sols.ys))
        else:
            ts = DENSE_TIMES if family.dense else ts
            share = shares(family.exact(ts), (sols.evaluate(ts) if family.dense else sols).ys)
            if family.crossings is not None:
                times = np.minimum(family.crossings, 1)
                share = np.maximum(
                    share, shares(times, np.fmin(sols.crossings.t[:, : times.shape[1]], 1))
                )
    well = atol > ROOM * np.finfo(dtype).eps * np.ravel(family.amplification)
    # A problem that this precision cannot pose has no truth to be held to.
    given = np.hstack([family.y0, *family.args])
    posed = (given.astype(dtype) == given).all(1)
    attempts = sols.stats.steps + sols.stats.rejected
    results = (sols.ok, share, well, sols.status.code, sols.stats.evals, attempts, rtol)
    return Verdicts(
        *(np.asarray(each)[posed] for each in results), limit=1000 if family.gradient else 1
    )


def costs(draw: Callable[..., Any], n: int, seed: int, method: Any) -> Costs:
    """The costs on n problems of a family."""
    found, needed = judge(draw, n, seed, method=method), calls_in_hindsight(draw, n, seed, method)
    counted = found.ok & found.well_conditioned & np.isfinite(needed)
    local = partial(judge, draw, n, seed, method=method, control=partial(_local, 1))
    guarded = local()
    # The local error reads only the companion's stages, so without this monitor y may be unstable.
    needed_by_y = property(lambda plan: (Stability(),) * plan.stepper.info.embedded)
    with patch.object(Plan, "monitors", needed_by_y):
        plain = local(max_steps=_UNGUARDED_STEPS)
    both = guarded.ok & plain.ok & found.well_conditioned & (found.rtol <= 1e-2)
    of_local = (guarded.attempts / plain.attempts)[both]
    return Costs((found.evals / needed)[counted], found.share[counted], of_local)


def calls_in_hindsight(draw: Callable[..., Any], n: int, seed: int, method: Any) -> np.ndarray:
    """The fewest calls of f with which `LocalTol` meets each of `judge`'s tolerances, if it can."""
    runs = (judge(draw, n, seed, method=method, control=partial(_local, x)) for x in LOCAL_FACTORS)
    return np.min([np.where(run.ok & (run.share <= 1), run.evals, np.inf) for run in runs], axis=0)


def _local(factor: float, rtol: np.ndarray, atol: np.ndarray) -> gee.LocalTol:
    factors = np.clip(factor * rtol, *LOCAL_RTOLS) / rtol
    return gee.LocalTol(factors * rtol, factors * atol)


def sharpness(draw: Callable[..., Any], n: int, seed: int, method: Any) -> float:
    """The share of estimates within 10% of the true error, at local tolerances near 1e-9."""
    random = np.random.default_rng(seed)
    family, tolerances = draw(random, n), 10 ** -random.uniform(8, 10, n)
    args = tuple(column[:, 0] for column in family.args)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sols = gee.solve_batch(
            *(family.f, (0, 1), family.y0, args),
            in_axes={"y0": 0, "args": 0, "steps": 0, "impulses": 0},
            method=method,
            steps=gee.LocalTol(tolerances, tolerances),
            save_at=SAVED_TIMES,
            event=family.event,
            impulses=family.impulses and family.impulses(args),
        )
    true = family.exact(SAVED_TIMES) - np.asarray(sols.ys)
    misfits = abs(true - np.asarray(sols.errors)).max(axis=(1, 2))
    return float(np.mean(misfits <= 0.1 * abs(true).max(axis=(1, 2))))
