import numpy as np
import pytest

from gee_jax._solver.controllers.powers import exp2, log2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_four_digits_and_no_step_down(dtype):
    x = np.linspace(-100, 100, 20_001, dtype=dtype)
    powers = np.exp2(x)
    np.testing.assert_allclose(exp2(x), powers, rtol=2e-4)
    np.testing.assert_allclose(log2(powers), x, atol=2e-4)
    assert (np.diff(exp2(x)) > 0).all() and (np.diff(log2(powers)) > 0).all()
    assert np.isfinite(log2(np.array([0, np.inf, np.nan, -np.nan], dtype))).all()
