"""The first mistakes of a user who comes from another solver."""

import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import decay


def spring(t, y, args):
    x, v = y
    return jnp.array([v, -(args["k"] if isinstance(args, dict) else args) * x])


@pytest.mark.parametrize(
    ("f", "y0", "args", "remedy"),
    [
        (spring, np.ones(2), np.ones(5), "in_axes={'args': 0}"),
        (decay, 1.0, [1.0, 2.0], "in_axes={'args': 0}"),
        (spring, np.ones((5, 2)), np.ones(5), "in_axes={'y0': 0, 'args': 0}"),
        (spring, np.ones(2), {"k": np.ones(5), "m": 1.0}, "in_axes={'args': {'k': 0, 'm': None}}"),
        (spring, np.ones(2), 1.0, "call gee.solve"),
    ],
)
def test_forgetting_in_axes(f, y0, args, remedy):
    with pytest.raises((TypeError, ValueError), match="in_axes is not given") as caught:
        gee.solve_batch(f, (0, 1), y0, args)
    assert remedy in str(caught.value)


def test_another_fault_is_not_blamed_on_in_axes():
    with pytest.raises(TypeError, match=r"^f uses NumPy"):
        gee.solve_batch(lambda t, y, k: np.sin(y), (0, 1), np.ones(3), np.ones(3))


@pytest.mark.parametrize("solve", [gee.solve, gee.solve_batch])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"f": lambda t, y: -y}, r"f takes \(t, y\), but is called with \(t, y, args\).*solve_ivp"),
        ({"f": lambda t, y, a, b: -y}, r"f takes \(t, y, a, b\)"),
        ({"event": lambda t, y: y}, r"event takes \(t, y\)"),
        ({"event": gee.Event(decay, reset=lambda y: y)}, r"reset takes \(y\)"),
        ({"impulses": gee.Impulses([0.5], decay)}, r"called with \(t, y, args, i\)"),
        ({"rtol": 1e-3}, r"no argument 'rtol'. Give steps=gee.LocalTol"),
        ({"t_eval": [1]}, "save_at="),
        ({"save_ats": [1]}, "Did you mean 'save_at'"),
    ],
)
def test_another_solvers_call(solve, options, words):
    with pytest.raises(TypeError, match=words):
        solve(**{"f": decay, "t_span": (0, 1), "y0": np.ones(2), "args": 1.0} | options)
