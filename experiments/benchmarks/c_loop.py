"""Compiles and calls sweep.c."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gee_jax as gee

# OpenMP's idle threads would spin, and take the cores from whatever is timed next.
os.environ["OMP_WAIT_POLICY"] = "passive"


def _braces(array: np.ndarray) -> str:
    return str(array.tolist()).replace("[", "{").replace("]", "}")


def compiled(name: str, header: str, *linked: str) -> ctypes.CDLL:
    """A C file from this folder, which may include the header as method.h."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "method.h").write_text(header)
        flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", "-Wno-psabi", "-I", folder]
        source, library = Path(__file__).with_name(name), f"{folder}/library.so"
        subprocess.run(["cc", *flags, source, *linked, "-o", library], check=True)
        return ctypes.CDLL(library)


def c_sweep(
    method: gee.Tableau, y0: np.ndarray, params: np.ndarray, steps: int, vector_bytes: int
) -> Callable[[], np.ndarray]:
    """A function that runs the sweep on t in [0, 1], and returns y + ε."""
    header = f"""typedef {"double" if y0.dtype == np.float64 else "float"} real;
#define N {y0.size}
#define S {method.stages}
#define LANES {vector_bytes // y0.itemsize}
static const real A[S][S] = {_braces(method.A)}, B[2][S] = {_braces(method.B)};
static const real U[S] = {_braces(method.U[:, 1])};
"""
    library = compiled("sweep.c", header)

    def run() -> np.ndarray:
        ys, errors = np.empty((2, len(params), y0.size), y0.dtype)
        library.sweep(len(params), steps, *(a.ctypes for a in (y0, params, ys, errors)))
        return ys + errors

    return run
