"""Linear stability: the matrix R(z) = I + z·B·(I − z·A)⁻¹·U, in either form of the tableau."""

import math

import numpy as np

from gee_jax._series.conditions import Numbers, join

# Growth per step below this is rounding.
GROWTH_TOLERANCE = 1e-12
_SAMPLES = 4096


def stability_polynomial(A: Numbers, U: Numbers, B: Numbers) -> Numbers:
    """The 2 × 2 coefficients of z⁰, z¹, … in R(z)."""
    coefficients = [(B @ U) * 0 + np.eye(2, dtype=int).astype(A.dtype)]
    for _ in range(len(A)):
        coefficients.append(B @ U)
        U = A @ U
    return join([matrix[None] for matrix in coefficients])


def matrix_entries(polynomial: Numbers, z: Numbers) -> Numbers:
    """The four entries of R(z), row by row, each with a value for every complex z."""
    powers = z.reshape(-1, 1).astype(complex) ** np.arange(len(polynomial))[None]
    flat = polynomial.reshape(-1, 4)
    return (powers.real @ flat + 1j * (powers.imag @ flat).astype(complex)).T


def spectral_radius(polynomial: Numbers, z: np.ndarray, smoothing: float = 0.0) -> Numbers:
    """The growth per step at each complex z. `smoothing` keeps it differentiable."""
    xp = polynomial.__array_namespace__()
    a, b, c, d = matrix_entries(polynomial, z)
    root = xp.sqrt((a - d) ** 2 + 4 * b * c + 1j * smoothing)
    return (xp.maximum(abs(a + d + root), abs(a + d - root)) / 2).reshape(z.shape)


def stability_interval(polynomial: np.ndarray, direction: complex) -> float:
    """How far from the origin, along `direction`, the method stays stable."""
    # No consistent explicit method of s stages is stable past 2s².
    low, high = 0.0, 2.0 * len(polynomial) ** 2
    spacing = np.linspace(0, 1, _SAMPLES) ** 2
    for _ in range(3):
        reach = low + (high - low) * spacing
        unstable = ~(spectral_radius(polynomial, reach * direction) <= 1 + GROWTH_TOLERANCE)
        first = max(int(np.argmax(unstable)), 1) if unstable.any() else _SAMPLES - 1
        low, high = reach[first - 1], reach[first]
    return float(low)


def stability_residuals(polynomial: Numbers, order: int) -> Numbers:
    """The coefficients of z⁰ … z^(order − 1) in det(exp(z)·I − R(z)), each times its factorial."""
    zero = polynomial[0] * 0
    identity = np.eye(2, dtype=int).astype(polynomial.dtype)
    terms = [
        zero + identity - (polynomial[n] * math.factorial(n) if n < len(polynomial) else zero)
        for n in range(order)
    ]
    return join(
        [
            sum(
                math.comb(n, k)
                * (terms[k][:1, 0] * terms[n - k][1:, 1] - terms[k][:1, 1] * terms[n - k][1:, 0])
                for k in range(n + 1)
            )
            for n in range(order)
        ]
    )
