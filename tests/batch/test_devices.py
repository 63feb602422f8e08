import socket

import numpy as np
import pytest

from tests.batch.on_processes import WS, results
from tests.helpers import finish, start_python


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.long
def test_meshes_and_sharded_inputs(backend):
    finish(start_python("tests/batch/on_devices.py", backend))


@pytest.mark.long
def test_two_processes_match_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    files = [tmp_path / f"{rank}.npz" for rank in (0, 1)]
    processes = [
        start_python("tests/batch/on_processes.py", port, rank, files[rank]) for rank in (0, 1)
    ]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    expected = results(WS)
    for file in files:
        for found, alone in zip(np.load(file).values(), expected, strict=True):
            np.testing.assert_allclose(found, alone, rtol=1e-9, atol=1e-12)
