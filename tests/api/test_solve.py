import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay, finish, start_python

QUICK = {"method": CHEAP, "steps": gee.FixedStep(n=50)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"f": lambda t, y, k: y[:1]}, r"shape \(1,\).*shape \(2,\)"),
        ({"f": lambda t, y, k: {"y": y}}, "structure"),
        ({"f": lambda t, y, k: y.astype(complex)}, "dtype complex128"),
        ({"f": lambda t, y, k: y.astype(jnp.float32)}, "dtype float32"),
        ({"f": lambda t, y, k: np.sin(y)}, "jnp.sin"),
        ({"f": lambda t, y, k: y if t > 0 else -y}, "jnp.where"),
        ({"f": 3}, "f is 3"),
        ({"t_span": (0, 1, 2)}, "t_span is"),
        ({"t_span": (0, np.inf)}, "finite"),
        ({"y0": "one"}, "y0 holds 'one'"),
        ({"y0": np.ones(0)}, "y0 is empty"),
        ({"y0": np.ones(2, np.float16)}, "float16"),
        ({"save_at": [0.5, 0.2]}, r"save_at\[1\] is 0.2"),
        ({"save_at": [0.5, 2]}, "outside the span"),
        ({"save_at": "all"}, "save_at is 'all'"),
        ({"steps": 0.1}, "FixedStep"),
        ({"steps": gee.FixedStep(-0.1)}, "positive dt"),
        ({"steps": gee.Grid([0, 0.5])}, "end it at t1"),
        ({"steps": gee.LocalTol(np.ones(3))}, r"rtol has shape \(3,\)"),
        ({"method": "gee55"}, "Did you mean 'gee5'"),
        ({"max_steps": 0}, "max_steps is 0"),
        ({"error0": np.ones(3)}, "error0 has shape"),
        ({"event": lambda t, y, k: y[0] > 1}, "change sign"),
    ],
)
def test_bad_input_is_named(change, words):
    call = {"f": decay, "t_span": (0, 1), "y0": np.ones(2), "args": 1.0} | change
    with pytest.raises((ValueError, TypeError), match=words):
        gee.solve(**call)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gee.LocalTol(-1e-3, 1e-3), "rtol is -0.001"),
        (lambda: gee.GlobalTol(0, 0), "both 0"),
        (lambda: gee.LocalTol(dt_min=2, dt_max=1), "at most dt_max"),
        (lambda: gee.LocalTol(signal="embeded"), "Did you mean 'embedded'"),
        (lambda: gee.FixedStep(0.0), "dt is 0"),
        (lambda: gee.FixedStep(n=2.5), "whole number"),
        (lambda: gee.FixedStep(0.1, n=2), "exactly one"),
    ],
)
def test_bad_step_options_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_bad_traced_input_gets_a_status():
    @jax.jit
    def code(t1, rtol, saves):
        steps = gee.LocalTol(rtol, 1e-6)
        return gee.solve(
            decay, (0, t1), 1.0, 1.0, steps=steps, save_at=saves, method=CHEAP, throw=False
        ).status.code

    good = np.array([0.2, 0.5])
    assert code(1.0, 1e-6, good) == gee.Code.OK
    assert code(np.nan, 1e-6, good) == gee.Code.BAD_SPAN
    assert code(1.0, -1e-6, good) == gee.Code.BAD_STEPS
    assert code(1.0, 1e-6, good[::-1]) == gee.Code.BAD_SAVE_AT


@pytest.mark.parametrize("y0", [[1, 2], (1.0, 2.0), np.array([1, 2])])
def test_integer_and_list_y0(y0):
    sol = gee.solve(lambda t, y, args: -y, (0, 1), y0, **QUICK)
    np.testing.assert_allclose(sol.corrected, [[1 / np.e, 2 / np.e]], rtol=1e-7)


@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit, jax.grad, lambda f: jax.jit(jax.grad(f))]
)
def test_throw_raises_under_transformations(transform):
    run = transform(lambda y0: gee.solve(lambda t, y, _: y**2, (0, 1), y0, **QUICK).ys[0])
    assert np.isfinite(run(0.5))
    with pytest.raises(Exception, match="not finite"):
        jax.block_until_ready(run(9.0))


def test_vmap_of_vmap_and_traced_dt():
    def end(k, dt):
        return gee.solve(decay, (0, 1), 1.0, k, method=CHEAP, steps=gee.FixedStep(dt)).corrected[0]

    ks, dts = np.array([1.0, 2.0, 3.0]), np.array([0.01, 0.003])
    found = jax.jit(jax.vmap(jax.vmap(end, (0, None)), (None, 0)))(ks, dts)
    np.testing.assert_allclose(found, [np.exp(-ks)] * 2, atol=1e-7)


def test_a_changed_outer_value_is_seen():
    settings = {"rate": 1.0}

    def f(t, y, args):
        return -settings["rate"] * y

    for settings["rate"] in (1.0, 2.0):
        assert gee.solve(f, (0, 1), 1.0, **QUICK).ys[0] == pytest.approx(
            np.exp(-settings["rate"]), abs=1e-4
        )


def test_args_may_hold_text_functions_and_sizes():
    def f(t, y, args):
        return args["function"](y) * jnp.ones(args["size"]).sum() * len(args["text"])

    sol = gee.solve(f, (0, 0.1), 1.0, {"function": jnp.negative, "size": 2, "text": "abc"}, **QUICK)
    assert sol.ys[0] == pytest.approx(np.exp(-0.6), abs=1e-5)


def test_solution_prints_a_summary():
    sol = gee.solve(decay, (0, 1), 1.0, 1.0, **QUICK)
    assert "status: ok" in repr(sol) and "steps: 50" in repr(sol)
    assert f"largest error: {abs(sol.errors[0]):.3g}" in repr(sol)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import gee_jax
assert dict(jax.config.values) == before
assert not {"optax", "matplotlib", "gee_jax.strategies", "gee_jax.search"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)
"""
    finish(start_python("-c", script))
