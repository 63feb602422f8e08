"""Compiles and calls cvode.c, with the SUNDIALS of scikit-sundae's wheel."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import sksundae
from c_loop import compiled

_PARTS = ("core", "cvode", "nvecserial", "sunlinsoldense", "sunmatrixdense")


@cache
def _library() -> ctypes.CDLL:
    folder = Path(sksundae.__file__).parents[1] / "scikit_sundae.libs"
    libraries = [path for part in _PARTS for path in folder.glob(f"libsundials_{part}-*")]
    return compiled("cvode.c", "", *map(str, libraries), f"-Wl,-rpath,{folder}")


def sweep(
    y0: np.ndarray, ts: np.ndarray, rates: np.ndarray
) -> Callable[[float, float], np.ndarray]:
    """A function of rtol and atol. Three components mean Robertson's problem, and eight HIRES."""

    def run(rtol: float, atol: float) -> np.ndarray:
        ys = np.empty((len(rates), len(ts), len(y0)))
        arrays = (np.array([rtol, atol]), y0, ts, rates, ys)
        _library().sweep(len(rates), len(y0), rates.shape[1], len(ts), *(a.ctypes for a in arrays))
        return ys

    return run
