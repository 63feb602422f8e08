"""Tolerances and times that the dtype cannot resolve."""

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay, oscillator, wave


def test_time_too_coarse_for_f_is_named():
    def run(y0):
        return gee.solve(
            lambda t, y, _: jnp.cos(t) + 0 * y,
            (1e6, 1e6 + 5),
            y0,
            steps=gee.GlobalTol(5e-6, 5e-6),
            method=CHEAP,
            throw=False,
        )

    assert run(np.float32(0)).status.code == gee.Code.TIME_RESOLUTION
    assert run(np.float64(0)).ys[0] == pytest.approx(np.sin(1e6 + 5) - np.sin(1e6), abs=1e-5)


def test_tolerance_below_float32_says_how_to_turn_on_float64():
    with pytest.raises(gee.SolveError, match="jax_enable_x64"):
        gee.solve(decay, (0, 1), np.float32(1), 1.0, steps=gee.LocalTol(1e-12, 1e-12), method=CHEAP)


@pytest.mark.long
def test_max_steps_and_the_rounding_floor():
    def run(dtype, **options):
        y0, steps = wave(0, 1.0).astype(dtype), gee.GlobalTol(1e-6, 1e-6)
        return gee.solve(oscillator, (0, 30), y0, dtype(3), steps=steps, throw=False, **options)

    assert "Raise max_steps" in run(np.float64, max_steps=50).status
    assert "float64" in run(np.float32).status
    np.testing.assert_allclose(run(np.float64).ys[0], wave(30, 3.0), atol=4e-6)
