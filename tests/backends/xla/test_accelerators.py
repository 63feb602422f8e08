"""XLA's program for an accelerator, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._backends import choice
from gee_jax._backends.xla import compaction, layout
from tests.backends.test_agreement import FEATURES, WS, assert_agree, sweep
from tests.helpers import CHEAP, counting_lanes, decay

pytestmark = pytest.mark.cpu
MANY_TIMES = {
    "more times than steps": {"save_at": np.linspace(0, 3, 700), "steps": gee.GlobalTol(0.1, 0.1)},
    "the same, fixed": {"save_at": np.repeat([0, 0.1, 2, 3], 9), "steps": gee.FixedStep(n=7)},
    "the same, to an event": {"save_at": np.linspace(0, 3, 2000), "event": lambda t, y, w: y[0]},
}
JUMPS = {
    "save_at": np.linspace(0, 3, 7),
    "event": gee.Event(lambda t, y, w: y[0] - 0.2, -1, reset=lambda t, y, w: y.at[1].multiply(-1)),
    "impulses": gee.Impulses([0.4, 1.5], lambda t, y, w, i: y.at[1].add(0.1 * w)),
}
ALL = FEATURES | MANY_TIMES | {"jumps": JUMPS}


@pytest.fixture(autouse=True)
def tiles(monkeypatch):
    """The tiles that were laid out as for an accelerator."""
    seen, tile_for = [], layout.tile_for

    def for_accelerator(operation, x, cpu, *rest):
        seen.append(tile_for(operation, x, False, *rest))
        return seen[-1]

    monkeypatch.setattr(layout, "tile_for", for_accelerator)
    monkeypatch.setattr(choice, "on_one_accelerator", lambda arrays: True)
    jax.clear_caches()
    yield seen
    jax.clear_caches()


@pytest.mark.parametrize("feature", ALL)
@pytest.mark.long
def test_every_output_and_count(feature, tiles):
    assert_agree(lambda backend: sweep(WS, backend, **ALL[feature]))
    assert tiles


@pytest.mark.parametrize("feature", ["fixed", "saved", "events", "jumps", "more times than steps"])
@pytest.mark.long
def test_gradients(feature):
    def loss(ws, backend):
        sols = sweep(ws, backend, **ALL[feature])
        return sum((jnp.nan_to_num(leaf) ** 2).sum() for leaf in jax.tree.leaves(sols.corrected))

    assert_agree(lambda backend: jax.jit(jax.grad(loss), static_argnums=1)(WS, backend), 1e-8)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.long
def test_second_derivatives_through_more_steps_than_half_a_count(size):
    def end(k):
        options = {"steps": gee.FixedStep(n=70_000), "method": "gee2", "in_axes": {"args": 0}}
        return gee.solve_batch(decay, (0, 1), 1.0, k, backend="xla", **options).ys.sum()

    k = np.linspace(1, 2, size)
    np.testing.assert_allclose(jax.jvp(jax.grad(end), (k,), (k / k,))[1], np.exp(-k), rtol=1e-8)


@pytest.mark.parametrize("size", [2**20, 2**21 + 1, 10**7])
def test_tiles_are_balanced(size, tiles):
    run = jax.jit(lambda ws: sweep(ws, "xla", method="gee6").ys)
    run.lower(jax.ShapeDtypeStruct((size,), float))
    assert -size % tiles[0].width < 100


@pytest.mark.long
def test_a_large_even_batch_gets_a_lane_more(tiles, monkeypatch):
    monkeypatch.setattr("gee_jax._batch.solve_batch.usable_cores", lambda: 1)
    ks = np.linspace(0, 2, 2**15)

    def total(ks):
        options = {"in_axes": {"args": 0}, "method": CHEAP, "backend": "xla"}
        return gee.solve_batch(decay, (0, 1), 1.0, ks, **options).corrected[:, 0]

    np.testing.assert_allclose(total(ks), np.exp(-ks), atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda k: total(k).sum())(ks), -np.exp(-ks), atol=1e-4)
    assert {tile.width for tile in tiles} == {2**15 + 1}


def lane_steps(rates, steps):
    """The work of an eager sweep over its useful share, as f counts its lanes."""
    f, lanes = counting_lanes()
    options = {"steps": steps, "in_axes": {"args": 0}, "method": CHEAP}
    sols = gee.solve_batch(f, (0, 1), np.float32(1), rates.astype(np.float32), **options)
    np.testing.assert_allclose(sols.ys[:, 0], 1 + np.sin(rates), atol=0.2)
    evals = np.asarray(sols.stats.evals)
    # On an accelerator, every attempt also makes the growth guard's three calls of f.
    useful = evals + 3 * np.asarray(sols.stats.steps + sols.stats.rejected)
    return sum(lanes) / useful.sum(), evals.max() / evals.min(), len(set(lanes) - {1})


@pytest.mark.parametrize("slow_share", [None, 0.003, 0.3])
@pytest.mark.long
def test_survivors_are_compacted(slow_share, monkeypatch):
    monkeypatch.setattr(compaction, "NARROWEST", 4)
    draws = np.random.default_rng(0).uniform(size=1024)
    rates = 200**draws if slow_share is None else np.where(draws < slow_share, 200, 1)
    work, spread, _ = lane_steps(rates, gee.LocalTol(1e-4, 1e-4))
    assert spread > 100 and work - 1 < 2


@pytest.mark.long
def test_an_even_sweep_compiles_one_width(monkeypatch):
    monkeypatch.setattr(compaction, "NARROWEST", 16)
    assert lane_steps(np.linspace(3, 9, 1000), gee.LocalTol(1e-4, 1e-4))[2] == 1


@pytest.mark.parametrize("feature", ["fixed", "dense", "global", "events"])
@pytest.mark.long
def test_compaction_changes_no_output(feature, monkeypatch):
    monkeypatch.setattr(compaction, "NARROWEST", 16)
    monkeypatch.setattr(compaction, "_MOST_WORK", 2.01)
    monkeypatch.setattr(layout, "_TILE_BYTES", {False: 150_000 if feature == "global" else 1 << 30})
    gathered, survivors = [], compaction._survivors
    monkeypatch.setattr(compaction, "_survivors", lambda *x: gathered.append(1) or survivors(*x))
    ws = np.where(np.arange(151) % 11, 0.01, 3.0)
    options = FEATURES[feature]
    if feature == "fixed":
        options = {"steps": gee.FixedStep(0.001 / ws), "in_axes": {"args": 0, "steps": 0}}
    assert_agree(lambda backend: sweep(ws, backend, **options))
    assert gathered


def test_float64_on_a_tpu_warns():
    def export(dtype):
        run = jax.jit(lambda y0: gee.solve(decay, (0, 1), y0, dtype(1), throw=False).ys)
        return jax.export.export(run, platforms=["tpu"])(dtype(1))

    with pytest.warns(RuntimeWarning, match="float64, which a TPU does not support") as caught:
        export(np.float32), export(np.float64)
    assert len(caught) == 1
