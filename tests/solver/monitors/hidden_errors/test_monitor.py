"""GlobalTol counts grazes, and rounding inside f."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gee_jax as gee
from tests.helpers import oscillator, wave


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
