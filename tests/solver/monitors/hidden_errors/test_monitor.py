"""GlobalTol counts grazes, and rounding inside f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gee_jax as gee
from tests.helpers import oscillator, wave


@pytest.mark.long
def test_a_graze_is_named_and_moving_the_level_settles_it():
    def run(level):
        options = {"steps": gee.GlobalTol(), "event": lambda t, y, w: y[1] - level, "throw": False}
        return gee.solve(oscillator, (0, 6), wave(0, 1.0), 1.0, **options)

    assert not run(1.0).ok and not run(1 + 1e-15).ok
    assert run(1 + 1e-15).status.code == gee.Code.GRAZE
    assert run(1 + 1e-9).ok and not run(1 + 1e-9).event.occurred
    assert run(1 - 1e-6).event.t == pytest.approx(np.pi + np.arcsin(1 - 1e-6), abs=6e-6)


@pytest.mark.parametrize(
    "coarse",
    [lambda y: lax.reduce_precision(y, 8, 10), lambda y: y.astype(jnp.bfloat16).astype(y.dtype)],
)
@pytest.mark.long
def test_a_precision_that_f_chooses_is_counted(coarse):
    tolerances = np.geomspace(1e-4, 0.5, 200)
    with pytest.warns(gee.SolveWarning, match="rounding"):
        sols = gee.solve_batch(
            lambda t, y, w: oscillator(t, coarse(y), w),
            (0, 5),
            np.float32([1, 0]),
            np.float32(1),
            in_axes={"steps": 0},
            steps=gee.GlobalTol(tolerances, tolerances),
        )
    shares = (
        abs(wave(5, 1.0) - np.asarray(sols.ys[:, 0])) / (1 + abs(np.asarray(sols.ys[:, 0], float)))
    ).max(1)
    assert sols.ok.any() and (shares <= tolerances)[np.asarray(sols.ok)].all()


def test_a_peak_at_the_end_of_an_infusion_may_graze_a_level():
    """The event function turns back at a corner between two steps, and within neither."""

    def solve(level):
        return gee.solve(
            lambda t, y, _: jnp.where(t < 1, 1.0, 0) - y,
            (0, 2),
            0.0,
            level,
            method="gee3",
            event=lambda t, y, level: y - level,
            steps=gee.GlobalTol(1e-3, 1e-3),
            throw=False,
        )

    gaps = np.outer([1, -1], np.geomspace(1e-9, 1e-2, 30)).ravel()
    sols = jax.vmap(solve)(1 - np.exp(-1) + gaps)
    assert sols.ok.all()
    np.testing.assert_array_equal(sols.ts[:, 0] < 2, gaps < 0)


def test_doses_at_one_instant_are_no_graze_for_an_event_just_after_them():
    sol = gee.solve(
        lambda t, y, _: jnp.array([1.0, 0]) - y,
        (0, 1),
        jnp.zeros(2),
        method="stiff",
        event=gee.Event(lambda t, y, _: y[0] - 0.5, terminal=False),
        impulses=gee.Impulses(np.log([2.0, 2]), lambda t, y, *_: y.at[1].add(0.0)),
        steps=gee.GlobalTol(1e-6, 1e-6),
    )
    assert sol.stats.passes <= 3


@pytest.mark.parametrize("obstacle", ["f turns back", "f stops", "the level steps away", "t1"])
@pytest.mark.mostly_long
def test_a_crossing_that_the_exact_solution_just_misses(obstacle):
    """y = exp(t) reaches e at t = 1, unless the obstacle comes first."""

    def solve(when):
        def f(t, y, _):
            later = {"f turns back": -y, "f stops": 0 * y}.get(obstacle)
            return y if later is None else jnp.where(t < when, y, later)

        def event(t, y, _):
            return y - (jnp.where(t < when, np.e, 100) if obstacle.endswith("away") else np.e)

        span, steps = (0, when if obstacle == "t1" else 3), gee.GlobalTol(1e-3, 1e-3)
        return gee.solve(f, span, 1.0, event=event, steps=steps, throw=False)

    gaps = np.outer([1, -1], np.geomspace(1e-10, 1e-1, 19)).ravel()
    sols = jax.vmap(solve)(1 + gaps)
    ok = np.asarray(sols.ok)
    assert ok[abs(gaps) > 1e-9].all() and (sols.status.code[~ok] == gee.Code.GRAZE).all()
    np.testing.assert_array_equal((sols.status.code == gee.Code.EVENT)[ok], gaps[ok] > 0)


@pytest.mark.parametrize("turn", ["gate", "kink", "t1"])
def test_a_crossing_just_before_its_function_turns_away(turn):
    """y = exp(−t) falls to the level before t = 1 if the gap is positive."""

    def event(t, y, level):
        return (
            jnp.where(t < 1, y - level, 1) if turn == "gate" else y - level + jnp.maximum(t - 1, 0)
        )

    gaps = np.outer([1, -1], np.geomspace(1e-9, 1e-1, 25)).ravel()
    options = {"in_axes": {"args": 0}, "event": event, "steps": gee.GlobalTol(1e-4, 1e-4)}
    span = (0, 1 if turn == "t1" else 2)
    sols = gee.solve_batch(lambda t, y, _: -y, span, 1.0, np.exp(-1) + gaps, **options)
    assert sols.ok.all()
    np.testing.assert_array_equal(sols.status.code == gee.Code.EVENT, gaps > 0)
