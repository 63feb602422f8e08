import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._backends.xla import layout
from gee_jax.problems import get_problem
from tests.helpers import CHEAP, decay, misfit, oscillator, wave


@pytest.mark.parametrize(
    ("name", "parameter", "steps"),
    [
        ("lorenz", "rho", gee.FixedStep(n=100)),
        ("van_der_pol", "mu", gee.LocalTol()),
        ("van_der_pol", "mu", gee.GlobalTol(1e-4, 1e-4)),
        ("lorenz96", "forcing", gee.LocalTol()),
    ],
)
@pytest.mark.mostly_long
def test_each_trajectory_gets_what_it_gets_alone(name, parameter, steps):
    problem, values = get_problem(name), np.random.default_rng(0).uniform(0.1, 9, 1009)
    options = {"steps": steps, "method": CHEAP, "save_at": np.linspace(*problem.t_span, 4)}

    def f(t, y, value):
        return problem.f(t, y, problem.args | {parameter: value})

    sols = gee.solve_batch(f, problem.t_span, problem.y0, values, in_axes={"args": 0}, **options)
    for i in (0, 63, 64, 504, 505, 1008):
        alone = gee.solve(f, problem.t_span, problem.y0, values[i], **options)
        assert sols.stats.steps[i] == alone.stats.steps
        np.testing.assert_allclose(sols.ys[i], alone.ys, atol=1e-10)
        np.testing.assert_allclose(sols.errors[i], alone.errors, atol=1e-10)


def test_batch_over_y0_args_spans_and_step_sizes():
    random = np.random.default_rng(1)
    y0, k, t1, dt = random.uniform(0.5, 2, (4, 211))
    steps, axes = gee.FixedStep(dt / 40), {"y0": 0, "args": 0, "t_span": 0, "steps": 0}
    sols = gee.solve_batch(decay, (0.0, t1), y0, k, in_axes=axes, steps=steps, method=CHEAP)
    np.testing.assert_array_equal(sols.stats.steps, np.ceil(40 * t1 / dt))
    assert misfit(sols, (y0 * np.exp(-k * t1))[:, None]) < 0.05


def test_axis_prefixes_and_other_axes():
    y0, args = np.arange(1.0, 7).reshape(2, 3), {"k": np.array([1.0, 2, 3]), "unit": 1.0}
    sols = gee.solve_batch(
        lambda t, y, a: -a["k"] * a["unit"] * y,
        (0, 1),
        y0,
        args,
        in_axes={"y0": 1, "args": {"k": 0, "unit": None}},
        method=CHEAP,
    )
    np.testing.assert_allclose(sols.corrected[:, 0], (y0 * np.exp(-args["k"])).T, atol=1e-5)


@pytest.mark.parametrize("steps", [gee.FixedStep(n=200), gee.LocalTol()])
def test_a_blow_up_is_marked_and_disturbs_no_other(steps):
    def run(y0):
        return gee.solve_batch(lambda t, y, _: y**2, (0, 1), y0, steps=steps, method=CHEAP)

    y0 = np.linspace(-1, 0.5, 97)
    spoilt = np.where(np.arange(97) % 40 == 5, 3.0, y0)
    with pytest.warns(gee.SolveWarning, match="3 of 97"):
        sols = run(spoilt)
    np.testing.assert_array_equal(sols.ok, y0 == spoilt)
    np.testing.assert_array_equal(sols.ys[sols.ok], run(y0).ys[sols.ok])
    assert np.isnan(sols.ys[~sols.ok]).all()


def test_new_values_do_not_recompile(caplog, request):
    def run(scale):
        steps = gee.LocalTol(1e-6 * scale, 1e-6)
        return gee.solve_batch(
            lambda t, y, k: -k * y,
            (0, scale),
            np.full(600, scale),
            scale,
            steps=steps,
            method=CHEAP,
        )

    jax.clear_caches()
    # The context manager would not reach the threads that solve the chunks.
    jax.config.update("jax_log_compiles", True)
    request.addfinalizer(lambda: jax.config.update("jax_log_compiles", False))
    run(1.0)
    assert "Compiling" in caplog.text
    caplog.clear()
    sols = run(2.0)
    assert "Compiling" not in caplog.text
    assert sols.ys[7, 0] == pytest.approx(2 * np.exp(-4), abs=1e-4)


@pytest.mark.long
def test_under_jit_and_grad():
    ws, ts = np.random.default_rng(0).uniform(0.2, 6, 131), np.array([0.5, 2.0])

    def loss(ws):
        steps = gee.LocalTol(1e-8, 1e-8)
        sols = gee.solve_batch(
            oscillator, (0, 2), wave(0, 1.0), ws, in_axes={"args": 0}, steps=steps, save_at=ts
        )
        return sols.corrected[..., 0].sum()

    expected = -(ts * np.sin(np.outer(ws, ts))).sum(axis=1)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(ws), expected, atol=1e-6)


def test_chunks_with_progress_and_save_fn(capsys):
    y0 = np.random.default_rng(0).normal(size=(1013, 2))
    sols = gee.solve_batch(
        decay,
        (0, 1),
        y0,
        1.0,
        save_fn=lambda t, y, k: y.sum(),
        chunk_size=100,
        progress=True,
        method=CHEAP,
    )
    assert "1013/1013" in capsys.readouterr().err
    np.testing.assert_allclose(sols.corrected[:, 0], y0.sum(axis=1) / np.e, atol=1e-5)


@pytest.mark.parametrize("size", [0, 1])
def test_tiny_batches(size):
    sols = gee.solve_batch(
        decay, (0, 1), np.ones((size, 2)), 1.0, steps=gee.FixedStep(n=3), method=CHEAP
    )
    assert sols.ys.shape == (size, 1, 2) and sols.ok.shape == (size,)


def test_an_output_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"GB.*save_fn"):
        gee.solve_batch(decay, (0, 1), np.ones((10**6, 4)), 1.0, save_at=np.linspace(0, 1, 10**6))


@pytest.mark.parametrize(
    ("in_axes", "words"),
    [
        ({"y": 0}, "Did you mean 'y0'"),
        ({}, "batches nothing"),
        ({"y0": 0, "args": 0}, "sizes differ"),
        ({"y0": 2}, "axis 2"),
    ],
)
def test_bad_in_axes(in_axes, words):
    with pytest.raises(ValueError, match=words):
        gee.solve_batch(lambda t, y, k: y, (0, 1), np.ones(3), np.ones(4), in_axes=in_axes)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("steps", [gee.FixedStep(n=10), gee.GlobalTol(1e-4, 1e-4)])
@pytest.mark.mostly_long
def test_lowers_for_accelerators_with_no_host_callback(platform, steps):
    def loss(y0):
        return gee.solve_batch(
            oscillator, (0, 1), y0, 2.0, steps=steps, save_at=[0.5, 1], method=CHEAP
        ).ys.sum()

    shape = jax.ShapeDtypeStruct((4096, 2), jnp.float32)
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(
        shape
    ).mlir_module()
    assert "stablehlo.while" in text and "4096" in text
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv|outfeed)|xla_cpu", text)


@pytest.mark.parametrize("steps", [gee.FixedStep(n=50), gee.GlobalTol(1e-6, 1e-6)])
@pytest.mark.long
def test_the_accelerator_layout_gives_the_same_answer(steps, monkeypatch):
    tile_for = layout.tile_for
    monkeypatch.setattr(layout, "tile_for", lambda op, x, cpu, *rest: tile_for(op, x, False, *rest))
    ws = np.linspace(0.5, 2, 101)

    def loss(ws):
        sols = gee.solve_batch(
            oscillator,
            (0, 1),
            wave(0, 1.0),
            ws,
            in_axes={"args": 0},
            steps=steps,
            save_at=[1.0],
            backend="xla",
            method=CHEAP,
        )
        return sols.corrected[..., 0].sum()

    value, gradient = jax.jit(jax.value_and_grad(loss))(ws)
    assert value == pytest.approx(np.cos(ws).sum(), abs=1e-4)
    np.testing.assert_allclose(gradient, -np.sin(ws), atol=1e-5)
