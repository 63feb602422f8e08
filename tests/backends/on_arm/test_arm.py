"""The kernel on an emulated AArch64 processor, against XLA on this one. See `make test-arm`."""

import os
import subprocess

import numpy as np
import pytest

from tests.backends.on_arm import solves
from tests.helpers import ROOT

# Two emulators share the work.
SHARES = (("sweep", "elementary", "after_ctrl_c", "float32"), ("stiff", "gradient"))


@pytest.fixture(scope="module")
def on_arm(tmp_path_factory):
    files = [tmp_path_factory.mktemp("arm") / "answers.npz" for _ in SHARES]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen([os.environ["ARM_PYTHON"], solves.__file__, file, *names], env=environment)
        for file, names in zip(files, SHARES)
    ]
    try:
        assert [process.wait(1800) for process in processes] == [0] * len(SHARES)
    finally:
        for process in processes:
            process.kill()
    return {name: values for file in files for name, values in np.load(file).items()}


@pytest.mark.parametrize("name", [name for names in SHARES for name in names])
def test_the_kernel_agrees_with_xla(on_arm, name):
    expected = np.asarray(getattr(solves, name)("xla"))
    assert np.isfinite(expected).all() and on_arm[name].dtype == expected.dtype
    tolerance = 1e-5 if expected.dtype == np.float32 else 1e-10
    np.testing.assert_allclose(on_arm[name], expected, rtol=tolerance, atol=tolerance)
