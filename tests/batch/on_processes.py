"""Run twice at once by test_devices.py: on_processes.py PORT RANK OUT."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

import gee_jax as gee
from tests.helpers import CHEAP, oscillator, wave

WS = np.linspace(0.5, 4, 64)


def solve(ws, y0, mesh=None):
    return gee.solve_batch(oscillator, (0, 2), y0, ws, in_axes={"args": 0}, method=CHEAP, mesh=mesh)


def results(ws, mesh=None):
    y0 = wave(0, 1.0)
    gradients = jax.jit(jax.grad(lambda *x: solve(*x, mesh).ys.sum(), (0, 1)))(ws, y0)
    sols = solve(ws, y0)
    return sols.ys, sols.errors, *gradients


if __name__ == "__main__":
    port, rank, out = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{port}",
    )
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    mine = np.split(WS, 2)[int(rank)]
    ws = jax.make_array_from_process_local_data(NamedSharding(mesh, jax.P("batch")), mine)
    found = results(ws, mesh)
    assert not found[0].is_fully_addressable
    np.savez(out, *multihost_utils.process_allgather(found, tiled=True))
