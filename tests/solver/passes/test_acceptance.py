"""The rule that accepts a pass of GlobalTol, on made-up passes whose true errors are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gee_jax as gee
from gee_jax._api.steppers import explicit_stepper
from gee_jax._solver.passes.acceptance import Evidence, budget, is_accepted
from gee_jax._solver.passes.tightening import next_scale


def info(name):
    return explicit_stepper(gee.get_method(name), gee.GlobalTol(), False, False).info


DECOUPLED, LEAKY = info("gee6"), info("glee35")
# A second pass of a smooth problem, a hundred times tighter than the first.
SMOOTH = {
    **{"error": 0.3, "last_error": 30.0, "scale": 0.1, "last_scale": 10.0},
    **{"discrepancy": 1.0, "last_discrepancy": np.nan, "steps": 43.0, "last_steps": 20.0},
    **{"rounding": 1e-10, "noise": 1e-9, "rough": False, "step_tolerance": 1.0, "graze": 0.0},
    **{"half_step_error": 1.0, "last_half_step_error": 1.0},
    **{"self_feeding": False, "lost": 0.0, "seed_is_unknown": False},
}


def evidence(**changes):
    return Evidence(**{name: jnp.asarray(value) for name, value in (SMOOTH | changes).items()})


def accepts(method=DECOUPLED, may_hide=True, **changes):
    seen = evidence(**changes)
    return bool(is_accepted(seen, budget(seen, method, may_hide)))


def test_a_smooth_second_pass_is_accepted():
    assert accepts()


def test_a_first_pass_is_never_accepted():
    nothing = dict.fromkeys(["last_error", "last_scale", "discrepancy"], np.nan)
    assert not accepts(error=0.0, scale=1e-9, last_steps=0.0, **nothing)


@pytest.mark.parametrize(
    "change",
    [
        pytest.param({"error": 0.95}, id="the estimate has no margin"),
        pytest.param({"error": np.nan}, id="this pass failed"),
        pytest.param({"last_error": np.nan}, id="the last pass failed"),
        pytest.param({"discrepancy": 10.0}, id="the last estimate is not confirmed"),
        pytest.param({"discrepancy": np.inf}, id="the passes met different events"),
        pytest.param({"steps": 20.0}, id="no steps were added"),
        pytest.param({"noise": 0.6}, id="rounding has gathered"),
        pytest.param({"rounding": 0.02}, id="the steps are held to a few roundings"),
        pytest.param({"rough": True, "scale": 0.13}, id="a kink was seen"),
        pytest.param({"step_tolerance": 4.0}, id="the steps are looser than an output"),
        pytest.param({"graze": 0.6}, id="an event is in doubt"),
        pytest.param({"self_feeding": True}, id="a seed's steps confirm nothing"),
        pytest.param({"lost": 2.0}, id="a seed had no correct digit"),
    ],
)
def test_each_doubt_alone_refuses_it(change):
    assert not accepts(**change)


def test_a_kink_costs_only_its_reserve():
    assert accepts(scale=0.13) and accepts(rough=True)


def test_the_reserve_is_small_where_nothing_can_hide():
    loose = {"scale": 1.0, "last_scale": 100.0}
    assert accepts(may_hide=False, **loose) and not accepts(**loose)
    assert not accepts(may_hide=False, rough=True, **loose)


def test_a_third_pass_settles_what_two_cannot():
    doubt = {"method": LEAKY}
    assert not accepts(discrepancy=0.01, **doubt)
    assert accepts(discrepancy=0.01, last_discrepancy=0.05, **doubt)
    assert not accepts(discrepancy=0.01, last_discrepancy=100.0, **doubt)


def sizes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@given(sizes(-3, 0.5), sizes(-3, 1), sizes(0.4, 4), st.sampled_from([6, 7]))
@example(1e-3, 1.01, 2.5, 6)
def test_no_pass_is_accepted_whose_true_error_is_too_large(error, unseen, tightening, order):
    """ε shrinks at order 6. The companion's error may be large, and shrink no faster."""
    last_unseen = unseen * tightening ** (order / 6)
    accepted = accepts(
        error=error,
        last_error=error * tightening,
        scale=1e-3,
        last_scale=1e-3 * tightening,
        discrepancy=last_unseen - unseen,
        steps=20 * tightening ** (1 / 6),
    )
    assert not (accepted and error + unseen > 1)
    assert accepted or error + 2 * last_unseen > 0.9


@given(sizes(0, 4))
def test_the_next_pass_is_tight_enough_but_not_ten_times_too_tight(error):
    seen = evidence(error=error)
    factor = next_scale(seen, budget(seen, DECOUPLED, True), jnp.array(True)) / seen.scale
    assert 0.1 < error * factor < 0.5


@pytest.mark.parametrize(
    ("last_half_step_error", "may_hide", "accepted"),
    [(0.05, False, True), (0.01, False, False), (0.05, True, False)],
)
def test_the_half_steps_of_a_stiff_pass_can_confirm_it(last_half_step_error, may_hide, accepted):
    stiff = DECOUPLED._replace(order=5, structure=object())
    changes = {"error": 0.1, "last_error": 2.0, "last_scale": 100.0, "half_step_error": 0.05}
    assert (
        accepts(stiff, may_hide, **changes, last_half_step_error=last_half_step_error) == accepted
    )
