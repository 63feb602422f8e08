"""A slice of the trust benchmark."""

import numpy as np
import pytest

import gee_jax as gee
from experiments.benchmarks import families
from experiments.benchmarks.judging import judge, sharpness

ALL = [*families.TUNED, *families.HELD_OUT]


@pytest.mark.parametrize("draw", ALL, ids=lambda draw: draw.__name__)
@pytest.mark.long
def test_none_is_falsely_ok_and_nearly_all_are_ok(draw):
    found = judge(draw, 300, seed=100 + ALL.index(draw))
    assert not found.falsely_ok.any()
    assert found.ok[found.well_conditioned].mean() > 0.97
    assert np.mean(found.share[found.ok] <= 10) > 0.95


@pytest.mark.parametrize("name", ["forced_oscillator", "pulsing_rate", "leaving_an_equilibrium"])
def test_rounding_in_float32(name):
    found = judge(getattr(families, name), 2000, seed=100, dtype=np.float32)
    assert found.ok.sum() > 200 and not found.falsely_ok.any()


@pytest.mark.parametrize("method", ["glee35", "gee2", "gee4", "gee5osc", "gee8"])
@pytest.mark.parametrize("name", ["pulsing_rate", "near_a_pole"])
@pytest.mark.mostly_long
def test_other_methods_at_loose_tolerances(name, method):
    found = judge(getattr(families, name), 2000, seed=101, method=method, tightest=3)
    assert found.ok.mean() > 0.99 and not found.falsely_ok.any()


@pytest.mark.parametrize("draw", families.WITH_JUMPS, ids=lambda draw: draw.__name__)
@pytest.mark.mostly_long
def test_estimates_are_sharp_through_jumps(draw):
    assert sharpness(draw, 100, seed=102, method=gee.DEFAULT_METHOD) > 0.9


@pytest.mark.long
def test_gee8_counts_amplified_rounding():
    found = judge(families.orbit, 20_000, seed=11, method="gee8")
    assert not found.falsely_ok.any() and found.ok[found.well_conditioned].mean() > 0.99


@pytest.mark.long
def test_a_blind_spot_confirms_nothing():
    found = judge(families.thrown_to_a_ceiling, 30_000, seed=21, method="gee5osc")
    assert not found.falsely_ok.any() and found.ok[found.well_conditioned].mean() > 0.99


@pytest.mark.long
def test_a_gradient_after_a_fast_mode_has_died():
    """Steps then sit at y's edge of stability, and the mode is far larger in the derivative."""
    found = judge(families.oral_doses_gradient, 2000, seed=103, dtype=np.float32)
    assert np.mean(found.share <= 10) > 0.98


@pytest.mark.parametrize("name", ["stiff_relaxation", "slaved_square", "ripple"])
@pytest.mark.mostly_long
def test_a_stiff_solve_does_not_overshoot_its_tolerance(name):
    found = judge(getattr(families, name), 3000, seed=10)
    assert not found.falsely_ok.any()
    assert np.median(found.share[found.ok & found.well_conditioned]) > 0.1


def test_a_kink_in_the_state_that_a_stiff_step_hardly_shows():
    found = judge(families.saturation, 12_000, seed=10, method="stiff")
    assert found.ok.any() and not found.falsely_ok.any()
