"""log₂ and 2ˣ to four digits, which is more than a step size needs.

Both functions are plain arithmetic, which costs less than a library call. It also makes every back
end take the same steps, where libraries would differ in their last bits. Each function is exact at
powers of two. Between them it is a line, plus a least-squares fit of what the line misses.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array

_LOG_FIT, _EXP_FIT = (0.08031, -0.23669, 0.43807), (-0.07913, -0.30407)


def _fitted(x: Array, fit: Sequence[float]) -> Array:
    """x + x·(1 − x)·polynomial(x)."""
    polynomial = reduce(lambda high, low: high * x + low, fit[1:], jnp.asarray(fit[0], x.dtype))
    return x + x * (1 - x) * polynomial


def log2(x: Array) -> Array:
    """log₂ of x ≥ 0. It is always finite, since 0, infinity and NaN count as extreme numbers."""
    info, whole = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}").type
    bits, bias = lax.bitcast_convert_type(lax.abs(x), whole), info.maxexp - 1
    exponent = lax.shift_right_logical(bits, whole(info.nmant)).astype(jnp.int32) - bias
    mantissa = (bits & whole(2**info.nmant - 1)) | whole(bias << info.nmant)
    return exponent.astype(x.dtype) + _fitted(
        lax.bitcast_convert_type(mantissa, x.dtype) - 1, _LOG_FIT
    )


def exp2(x: Array) -> Array:
    """2ˣ, for an x whose result is a normal number."""
    info, whole, floor = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}").type, lax.floor(x)
    # Adding 2^nmant leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(floor + float(2**info.nmant + info.maxexp - 1), whole)
    power = lax.bitcast_convert_type(lax.shift_left(bits, whole(info.nmant)), x.dtype)
    return power + power * _fitted(x - floor, _EXP_FIT)
