"""`mass=`: the matrix M of M·y' = f, checked and brought into the form that the stepper takes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from gee_jax._api.axes import leaf_axes
from gee_jax._api.state import as_array
from gee_jax._api.times import on_host
from gee_jax._arrays import Shape
from gee_jax._solver.core.model import time_dtype
from gee_jax._solver.core.problem import Mass


def complex_entries(state: Sequence[Shape]) -> np.ndarray:
    """The positions of the complex entries in the flattened y."""
    return np.flatnonzero(np.concatenate([np.full(x.size, x.dtype.kind == "c") for x in state]))


def read_mass(given: Any, axis: Any, state: Sequence[Shape]) -> tuple[Mass | None, Mass | None]:
    """The mass matrix and its batch axes. A known matrix stays on the host, so its zeros show."""
    if given is None:
        return None, None
    given = given.toarray() if sparse.issparse(given) else given
    matrix, size = as_array(given), sum(leaf.size for leaf in state)
    if matrix.dtype.kind not in "biuf" + "c" * bool(len(complex_entries(state))):
        raise TypeError(f"mass is {given!r:.60}. Give a matrix of numbers, real if y is.")
    (axis,) = leaf_axes("mass", axis, matrix)
    known = on_host(matrix)
    xp, matrix = (jnp, matrix) if known is None else (np, known)
    matrix = matrix if axis is None else xp.moveaxis(matrix, axis, 0)
    if matrix.shape[axis is not None :] != (size, size):
        raise ValueError(
            f"mass has shape {matrix.shape}, and y has {size} entries. Give a {size} × {size} "
            "matrix over the flattened leaves of y; for a diagonal one, jnp.diag(...)."
        )
    if known is not None and not np.isfinite(known).all():
        raise ValueError("mass holds NaN or infinity. Give finite numbers.")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        mass = _with_zero_rows(xp, _as_real(xp, matrix, state), matrix.dtype)
    return mass, jax.tree.map(lambda _: None if axis is None else 0, mass)


def _as_real(xp: Any, matrix: Any, state: Sequence[Shape]) -> Any:
    """The real matrix that acts on the real parts of y, followed by the imaginary parts."""
    places, real, imaginary = complex_entries(state), xp.real(matrix), xp.imag(matrix)
    if len(places):
        top = xp.concatenate([real, -imaginary[..., places]], axis=-1)
        bottom = xp.concatenate([imaginary, real[..., places]], axis=-1)[..., places, :]
        real = xp.concatenate([top, bottom], axis=-2)
    return real.astype(time_dtype(state))


def _with_zero_rows(xp: Any, matrix: Any, given: np.dtype) -> Mass:
    """Combine the equations so that each algebraic one has a row of exact zeros.

    Otherwise a short step's matrix would be singular to rounding.
    """
    size, fixed = matrix.shape[-1], matrix if xp is np else jax.lax.stop_gradient(matrix)
    sizes = abs(fixed).max(axis=-1)
    empty, scales = sizes == 0, 1 / xp.where(sizes == 0, 1, sizes)
    if xp is np and not (matrix * ~np.eye(size, dtype=bool)).any():
        return Mass(matrix, empty, None)
    left, singular, _ = xp.linalg.svd(fixed * scales[..., None])
    eps = max(np.finfo(d).eps for d in (matrix.dtype, given) if np.dtype(d).kind in "fc")
    null = singular <= size * eps * singular[..., :1]
    mixes = (null.sum(axis=-1) > empty.sum(axis=-1))[..., None]
    if xp is np and not mixes.any():
        return Mass(matrix, empty, None)
    identity = xp.eye(size, dtype=matrix.dtype)
    mixing = xp.where(mixes[..., None], xp.swapaxes(left, -1, -2) * scales[..., None, :], identity)
    algebraic = xp.where(mixes, null, empty)
    with jax.default_matmul_precision("highest"):
        return Mass(xp.where(algebraic[..., None], 0, mixing @ matrix), algebraic, mixing)


def real_unknowns(state: Sequence[Shape]) -> int:
    """The number of real numbers in a state, in which a complex entry counts twice."""
    return sum(leaf.size for leaf in state) + len(complex_entries(state))
