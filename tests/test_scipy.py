import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.integrate import DOP853, solve_ivp

import gee_jax as gee
from tests.helpers import CHEAP


def pendulum(t, y, g, drag):
    return [y[1], -g * jnp.sin(y[0]) - drag * y[1]]


def test_matches_scipy_in_fields_shapes_and_values_while_jax_stays_in_float32():
    def lowest(t, y, g, drag):
        return y[0]

    def never(t, y, g, drag):
        return 1

    lowest.terminal, lowest.direction, never.terminal = True, 1, True
    call = {
        "t_eval": np.linspace(0, 5, 21),
        "args": (9.81, 0.1),
        "events": [never, lowest],
        "dense_output": True,
        "rtol": 1e-11,
        "atol": 1e-11,
    }
    theirs = solve_ivp(pendulum, (0, 5), [1, 0], "DOP853", **call)
    with jax.enable_x64(False):
        ours = gee.solve_ivp(pendulum, (0, 5), [1, 0], "DOP853", **call)
        between = ours.sol([0.3, 0.4, 1.1]), ours.sol(0.3)
        assert jnp.ones(1).dtype == np.float32
    assert set(ours) == {*theirs, "error"} and (ours.status, ours.success) == (1, True)
    assert ours.error.shape == theirs.y.shape
    pairs = [
        (ours.t, theirs.t),
        (ours.y, theirs.y),
        *zip(between, (theirs.sol([0.3, 0.4, 1.1]), theirs.sol(0.3))),
    ]
    for found, expected in [
        *pairs,
        *zip(ours.t_events + ours.y_events, theirs.t_events + theirs.y_events),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9, strict=True)


def test_counted_and_open_events_with_a_class_and_no_end():
    def through(t, y, g, drag):
        return y[0]

    def turning(t, y, g, drag):
        return y[1] + 0.1

    through.terminal = 3
    call = {"args": (9.81, 0.1), "events": [through, turning], "rtol": 1e-10, "atol": 1e-10}
    ours, theirs = (
        solve(pendulum, (0, np.inf), [1, 0], DOP853, **call) for solve in (gee.solve_ivp, solve_ivp)
    )
    assert ours.status == 1 and len(ours.t_events[0]) == 3
    for found, expected in zip(ours.t_events + ours.y_events, theirs.t_events + theirs.y_events):
        np.testing.assert_allclose(found, expected, atol=1e-8, strict=True)


def test_every_step_with_first_and_max_step_and_the_error():
    result = gee.solve_ivp(lambda t, y: -y, (0, 2), [1, 2], CHEAP, first_step=0.01, max_step=0.05)
    assert result.t[1] == 0.01 and np.diff(result.t).max() <= 0.05 + 1e-15 and result.t[-1] == 2
    true = np.outer([1, 2], np.exp(-result.t)) - result.y
    np.testing.assert_allclose(result.error, true, rtol=0.1, atol=1e-12)


def test_more_steps_than_the_first_room_holds():
    result = gee.solve_ivp(lambda t, y: jnp.cos(t), (0, 15), [0], CHEAP, max_step=1e-4)
    assert result.success and len(result.t) > 150_000
    assert result.y[0, -1] == pytest.approx(np.sin(15))


def test_a_failure_keeps_what_was_reached():
    result = gee.solve_ivp(lambda t, y: y**2, (0, 2), [1], t_eval=[0.5, 1.5])
    assert (result.success, result.status, result.t.tolist()) == (False, -1, [0.5])
    assert "blows up" in result.message


def in_place(t, y):
    dy = np.zeros(1)
    dy[0] = -y[0]
    return dy


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rtoll": None}, "lacks the option 'rtoll'.*Did you mean 'rtol'"),
        ({"y0": [np.nan]}, "must be finite"),
        ({"y0": 1.0}, "one-dimensional"),
        ({"args": 3}, r"args=\(3,\)"),
        ({"fun": lambda t, y: np.array([-y[0]])}, "jnp.array"),
        ({"fun": in_place}, r"\.at\[0\]\.set"),
    ],
)
def test_what_it_lacks_is_refused_by_name(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gee.solve_ivp(**{"fun": lambda t, y: -y, "t_span": (0, 1), "y0": [1.0]} | change)


@pytest.mark.parametrize("method", [gee.DEFAULT_METHOD, "BDF"])
def test_a_mass_matrix_and_columns_of_pandas(method):
    times, mass = pd.Series([1.0, 2.0], index=[7, 3]), sparse.diags_array([2.0, 0.0])
    found = gee.solve_ivp(
        lambda t, y: [-y[0], y[1] - y[0] ** 2], (0, 2), [1, 1], method, times, mass=mass, rtol=1e-6
    )
    np.testing.assert_allclose(found.y, np.exp([[-0.5, -1], [-1, -2]]), rtol=1e-5)
