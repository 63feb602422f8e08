"""The zeros of the Jacobian, as read from f's program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import gee_jax as gee
from gee_jax._api.axes import Axes
from gee_jax._api.model import trace_model
from gee_jax._api.steppers import stiff_stepper

METHOD = gee.get_method("stiff")
TABLE = np.array([[1.0, 0, 0, -1, 0, 0], [0, 2, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]])
INDICES = np.array([3, 3, 0, 5, 1, 1])
CROSS = np.array([[0.0, 1], [2, -3]])
PLACES = np.stack([INDICES, np.arange(6)], axis=1)
SPARSE = {
    "roll": lambda y: jnp.roll(y, 1) * jnp.sin(y),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1), 2),
    "stoichiometry": lambda y: TABLE.T @ jnp.exp(TABLE @ y),
    "orders": lambda y: jnp.tile(jnp.prod(y[None] ** abs(TABLE), axis=1), 2),
    "gather": lambda y: y[INDICES] ** 2,
    "scatter": lambda y: jnp.zeros(6).at[INDICES].add(y).at[2].add(y[4]),
    "rows": lambda y: (y.reshape(2, 3) * y.reshape(2, 3).sum(axis=0, keepdims=True)).T.ravel(),
    "branch": lambda y: jax.lax.cond(y[0] > 0, lambda: y[::-1], lambda: 2 * y[::-1]),
    "convolution": lambda y: jnp.convolve(y**2, np.array([1.0, 0, -2]), "same"),
    "image": lambda y: jax.scipy.signal.convolve2d(y.reshape(2, 3), CROSS, "same").ravel(),
    "sparse matrix": lambda y: BCOO((np.arange(1.0, 7), PLACES), shape=(6, 6)) @ jnp.sin(y),
    "softplus": lambda y: jnp.where(y.sum() > 0, jax.nn.softplus(y), -y),
}
DENSE = {"cumsum": jnp.cumsum, "sort": jnp.sort, "moving": lambda y: y[jnp.argsort(y)]}


@pytest.mark.parametrize("name", [*SPARSE, *DENSE])
def test_the_zeros_of_the_jacobian_are_found(name):
    function, y = (SPARSE | DENSE)[name], np.random.default_rng(0).uniform(1, 2, 6)
    model = trace_model(lambda t, y, _: function(y), {}, y, None, Axes(), False)
    found = stiff_stepper(METHOD, None, model, None).structure.jacobian.matrix.toarray()
    np.testing.assert_array_equal(found, (jax.jacfwd(function)(y) != 0) | (name in DENSE))


def test_a_table_that_changes_is_read_again():
    table = np.diag([-1.0, -1e4])
    for coupling in (0, 1e4):
        table[1, 0] = coupling
        sol = gee.solve(lambda t, y, _: table @ y, (0, 1), np.ones(2), method="stiff")
        assert sol.ys[0, 1] == pytest.approx(coupling / 9999 / np.e, abs=1e-6)
        assert sol.stats.steps < 100
