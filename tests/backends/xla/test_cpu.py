"""What XLA's program does on a CPU alone: a pool of lanes, and a loop over the stages."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import gee_jax as gee
from gee_jax._backends.xla import layout, tile
from gee_jax._backends.xla.pool import Pool
from gee_jax._solver.steppers import general_linear
from tests.backends.test_agreement import FEATURES, assert_agree, sweep
from tests.helpers import CHEAP, counting_lanes

pytestmark = pytest.mark.cpu


@pytest.fixture
def tiles(monkeypatch):
    """The tiles that were laid out, with four lanes that step together."""
    seen, tile_for = [], layout.tile_for
    monkeypatch.setattr(layout, "_CPU_WIDTH", 4)
    monkeypatch.setattr(layout, "_POOL_DEPTH", {True: 8})
    monkeypatch.setattr(layout, "tile_for", lambda *x: seen.append(tile_for(*x)) or seen[-1])
    return seen


@pytest.mark.parametrize("feature", ["saved", "global", "events"])
@pytest.mark.long
def test_a_pool_changes_no_output(feature, tiles):
    ws = np.where(np.arange(45) % 7, 0.1, 3.0) + np.arange(45) / 100
    run = jax.jit(lambda ws, backend: sweep(ws, backend, **FEATURES[feature]), static_argnums=1)
    assert_agree(lambda backend: run(ws, backend))
    assert [(type(each), each.width, each.window) for each in tiles] == [(Pool, 23, 4)]


def test_a_pool_keeps_its_lanes_busy(tiles):
    f, lanes = counting_lanes()
    rates = np.where(np.arange(32) % 4, 3.0, 60.0)
    options = {"in_axes": {"args": 0}, "method": CHEAP, "steps": gee.LocalTol(1e-5, 1e-5)}
    sols = jax.jit(lambda w: gee.solve_batch(f, (0, 1), 1.0, w, **options))(rates)
    np.testing.assert_allclose(sols.ys[:, 0], 1 + np.sin(rates), atol=0.01)
    evals = np.asarray(sols.stats.evals)
    assert evals.max() > 3 * evals.mean() and sum(lanes) < 1.5 * evals.sum()


@pytest.mark.parametrize(("method", "cpu"), [("gee6s", True), ("glee35", False), ("rk32g1", True)])
@pytest.mark.long
def test_a_loop_over_the_stages_changes_no_result(method, cpu, monkeypatch):
    tile_for, loops, slopes_in_loop = layout.tile_for, [], general_linear.slopes_in_loop
    monkeypatch.setattr(tile, "_LONG_PROGRAM", 1)
    monkeypatch.setattr(layout, "tile_for", lambda a, x, _, *rest: tile_for(a, x, cpu, *rest))
    monkeypatch.setattr(
        general_linear, "slopes_in_loop", lambda *x: loops.append(1) or slopes_in_loop(*x)
    )
    y0 = {"real": np.linspace(0, 1, 7), "complex": np.array(1j)}

    def f(t, y, w):
        return {"real": jnp.cos(w * t) - jnp.roll(y["real"], 1), "complex": 1j * y["complex"]}

    def loss(ws, backend):
        options = {"method": method, "save_at": [0.3, 1], "steps": gee.FixedStep(n=9)}
        sols = gee.solve_batch(f, (0, 1), y0, ws, in_axes={"args": 0}, backend=backend, **options)
        return sols.corrected["real"].sum() + sols.ys["complex"].real.sum(), sols

    run = jax.grad(loss, has_aux=True) if method == "gee6s" else loss
    assert_agree(lambda backend: run(np.arange(1.0, 4), backend))
    assert loops


@pytest.mark.long
def test_a_chain_in_scalar_equations_and_a_density_matrix():
    def f(t, y, k):
        flows = [k * i * amount for i, amount in enumerate(y["chain"])]
        chain = [0, *(a - b for a, b in pairwise(flows))]
        return {"chain": jnp.array(chain), "rho": -1j * (energy @ y["rho"] - y["rho"] @ energy)}

    energy = np.diag(np.ones(15, complex), 1) + np.diag(np.ones(15), -1)
    y0 = {"chain": np.ones(30), "rho": np.diag(np.eye(16, dtype=complex)[0])}
    sol = gee.solve(f, (0, 1), y0, 0.1, steps=gee.LocalTol(1e-9, 1e-9), backend="xla")
    rates, turn = 0.1 * np.arange(30), expm(-1j * energy)
    chain = expm(np.diag(rates[:-1], -1) - np.diag(rates)).sum(axis=1)
    np.testing.assert_allclose(sol.corrected["chain"][0], chain, atol=1e-8)
    np.testing.assert_allclose(sol.corrected["rho"][0], turn @ y0["rho"] @ turn.conj(), atol=1e-8)
