"""The matrix products and convolutions in a program: how much work they are, and faster forms."""

import math
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gee_jax._arrays import Array, Arrays
from gee_jax._tracing.program import Program
from gee_jax._tracing.rewriting import rewritten

# Below this many multiplications, taking the operands apart costs more than real products save.
_FEWEST_MULTIPLICATIONS = 4096
# A filter of up to this many entries, or 7 × 7, makes few enough slices to compile quickly.
_LARGEST_STENCIL = 49


def multiplications(program: Program) -> int:
    """How many its matrix products and convolutions make, with each loop counted once."""
    return sum(map(_multiplications, program.moving))


def _multiplications(eqn: Any) -> int:
    if eqn.primitive.name == "dot_general":
        (axes, _), _ = eqn.params["dimension_numbers"]
        terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)
    elif eqn.primitive.name == "conv_general_dilated":
        filters, spec = eqn.invars[1].aval, eqn.params["dimension_numbers"].rhs_spec
        terms = math.prod(filters.shape[axis] for axis in spec[1:])
    else:
        return 0
    return int(eqn.outvars[0].aval.size * terms)


@lru_cache(maxsize=64)
def with_real_products(program: Program) -> Program:
    """The program with each large product of complex matrices computed from their real parts."""
    return rewritten(program, _is_large_and_complex, _from_real_parts)


def _is_large_and_complex(eqn: Any) -> bool:
    return (
        eqn.primitive.name == "dot_general"
        and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.complexfloating)
        and _multiplications(eqn) >= _FEWEST_MULTIPLICATIONS
    )


def _from_real_parts(eqn: Any, operands: Arrays) -> Arrays:
    """One real product, in which each operand has a further free axis for its parts."""
    real = jnp.finfo(eqn.outvars[0].aval.dtype).dtype
    left, right = (_parts(x).astype(real) for x in operands)
    numbers = jax.tree.map(lambda axis: axis + 1, eqn.params["dimension_numbers"])
    (summed, _), (batch, _) = numbers
    products = lax.dot_general(left, right, numbers, lax.Precision.HIGHEST)

    def product(i: int, j: int) -> Array:
        """That of the left operand's part i and the right one's part j."""
        if i >= len(left) or j >= len(right):
            return jnp.zeros(eqn.outvars[0].aval.shape, real)
        of_right = lax.index_in_dim(products, j, left.ndim - len(summed), keepdims=False)
        return lax.index_in_dim(of_right, i, len(batch), keepdims=False)

    return [lax.complex(product(0, 0) - product(1, 1), product(0, 1) + product(1, 0))]


def _parts(x: Array) -> Array:
    """The real and any imaginary part along a new first axis. `jnp.stack` would copy each twice."""
    if not jnp.iscomplexobj(x):
        return x[None]
    is_real = lax.broadcasted_iota(jnp.int32, (2, *x.shape), 0) == 0
    return jnp.where(is_real, x.real[None], x.imag[None])


@lru_cache(maxsize=64)
def with_sliced_stencils(program: Program) -> Program:
    """The program with each stencil that is written as a convolution computed from slices."""
    return rewritten(program, is_stencil, from_slices)


def is_stencil(eqn: Any) -> bool:
    """Whether this is a convolution in which each channel has a small filter of its own."""
    if eqn.primitive.name != "conv_general_dilated" or eqn.params["batch_group_count"] != 1:
        return False
    filters, spec = eqn.invars[1].aval, eqn.params["dimension_numbers"].rhs_spec
    channels, inputs, *window = (filters.shape[axis] for axis in spec)
    is_depthwise = inputs == 1 and channels == eqn.params["feature_group_count"]
    is_plain = filters.dtype == eqn.outvars[0].aval.dtype and eqn.outvars[0].aval.size > 0
    return is_depthwise and is_plain and 0 < math.prod(window) <= _LARGEST_STENCIL


def from_slices(eqn: Any, operands: Arrays) -> Arrays:
    """Such a convolution as a weighted sum of slices of its padded image."""
    params, specs = eqn.params, eqn.params["dimension_numbers"]
    image, filters = (jnp.transpose(x, spec) for x, spec in zip(operands, specs))
    padding = [(*ends, gap - 1) for ends, gap in zip(params["padding"], params["lhs_dilation"])]
    image = lax.pad(image, jnp.zeros((), image.dtype), [(0, 0, 0)] * 2 + padding)
    shape = [eqn.outvars[0].aval.shape[axis] for axis in specs.out_spec]
    strides, terms = [1, 1, *params["window_strides"]], []
    for offsets in np.ndindex(*filters.shape[2:]):
        starts = [0, 0, *(i * gap for i, gap in zip(offsets, params["rhs_dilation"]))]
        ends = [start + (n - 1) * stride + 1 for start, n, stride in zip(starts, shape, strides)]
        weights = lax.broadcast_in_dim(filters[:, 0, *offsets], shape, [1])
        terms.append(weights * lax.slice(image, starts, ends, strides))
    return [jnp.transpose(sum(terms[1:], terms[0]), np.argsort(specs.out_spec).tolist())]
