"""log₂ and 2ˣ to four digits, which is more than a step size needs.

They are plain arithmetic. So they cost less than a library's, and every back end and width of
vector takes the same steps, where libraries would differ in their last bits. Each is exact at
powers of two, and between them a line plus a least-squares fit of what the line misses.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._solver.arrays import Array

_LOG_FIT, _EXP_FIT = (0.08031, -0.23669, 0.43807), (-0.07913, -0.30407)


def _bent(x: Array, fit: Sequence[float]) -> Array:
    """x + x·(1 − x)·polynomial(x)."""
    polynomial = reduce(lambda high, low: high * x + low, fit[1:], jnp.asarray(fit[0], x.dtype))
    return x + x * (1 - x) * polynomial


def log2(x: Array) -> Array:
    """For x ≥ 0. It is always finite: 0, infinity and NaN lie just beyond the normal numbers."""
    info, whole = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}").type
    bits, bias = lax.bitcast_convert_type(lax.abs(x), whole), info.maxexp - 1
    exponent = lax.shift_right_logical(bits, whole(info.nmant)).astype(jnp.int32) - bias
    mantissa = (bits & whole(2**info.nmant - 1)) | whole(bias << info.nmant)
    return exponent.astype(x.dtype) + _bent(
        lax.bitcast_convert_type(mantissa, x.dtype) - 1, _LOG_FIT
    )


def exp2(x: Array) -> Array:
    """For x whose result is a normal number."""
    info, whole, floor = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}").type, lax.floor(x)
    # Adding 2^nmant leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(floor + float(2**info.nmant + info.maxexp - 1), whole)
    power = lax.bitcast_convert_type(lax.shift_left(bits, whole(info.nmant)), x.dtype)
    return power + power * _bent(x - floor, _EXP_FIT)
