"""The one statement of the order and decoupling conditions.

Every function takes JAX arrays, float arrays, or NumPy object arrays of `Fraction` or `Decimal`,
so the exact checker and the differentiable search share it. Tableaux are in y-ỹ form, where `v`,
the second column of U, is the share of ỹ in each stage.
"""

from typing import Any

import numpy as np

from gee_jax._series.trees import span_of, trees_of, trees_up_to

Numbers = Any

DECOUPLING_CONDITIONS = ("BU", "BAU", "BcU")
# How many of the conditions above each level holds.
DECOUPLING_LEVELS = {"none": 0, "BU": 1, "BAU": 2, "full": 3}


def join(parts: list[Numbers]) -> Numbers:
    """Concatenate with the library that the parts belong to."""
    return parts[0].__array_namespace__().concatenate(parts)


def _integers(values: list[int], like: Numbers) -> np.ndarray:
    return np.array(values, dtype=like.dtype)


def stage_weights(A: Numbers, order: int) -> Numbers:
    """Φ: a row for each tree up to `order`, a column for each stage."""
    phi = A[:1] * 0 + 1
    grafts = phi[:0]
    for size in range(2, order + 1):
        grafts = join([grafts, phi[span_of(size - 1)] @ A.T])
        stem, graft = np.array([(tree.stem, tree.graft) for tree in trees_of(size)]).T
        phi = join([phi, phi[stem] * grafts[graft]])
    return phi


def relative_errors(b: Numbers, phi: Numbers, order: int) -> Numbers:
    """1 − density·b·Φ on the trees of exactly this order: zero where the condition holds."""
    densities = _integers([tree.density for tree in trees_of(order)], phi)
    return 1 - densities * (phi[span_of(order)] @ b)


def error_coefficients(b: Numbers, phi: Numbers, order: int) -> Numbers:
    """The coefficient of each elementary differential of this order in exact − numerical."""
    scale = _integers([tree.density * tree.symmetry for tree in trees_of(order)], phi)
    return relative_errors(b, phi, order) / scale


def order_residuals(b: Numbers, phi: Numbers, order: int) -> Numbers:
    """All that must vanish for the weights `b` to have this order."""
    return join([relative_errors(b, phi, size) for size in range(1, order + 1)])


def corrected_weights(B: Numbers, gamma: Any) -> Numbers:
    """The weights of y + ε. They have order p + 1 exactly when the γ relation holds."""
    return (B[1] - gamma * B[0]) / (1 - gamma)


def perturbation_weights(A: Numbers, phi: Numbers, share: Numbers, order: int) -> list[Numbers]:
    """How the slopes answer a perturbation that enters the stages in the proportions `share`.

    Entry n − 1 has a row for each term of size Δtⁿ: `share`; then A·share and c∘share; and so on.
    """
    values = [share[None]]
    slopes = []
    for size in range(1, order + 1):
        terms = [
            (phi[span_of(root)][:, None] * values[size - root][None]).reshape(-1, len(share))
            for root in range(1, size + 1)
        ]
        slopes.append(join(terms))
        values.append(slopes[-1] @ A.T)
    return slopes


def leaks(A: Numbers, phi: Numbers, b: Numbers, share: Numbers, order: int) -> list[Numbers]:
    """How much of an input with this `share` reaches the output with weights `b`, by order."""
    return [terms @ b for terms in perturbation_weights(A, phi, share, order)]


def decoupling_residuals(A: Numbers, v: Numbers, B: Numbers, phi: Numbers) -> Numbers:
    """The two off-diagonal entries of BU, BAU and B·diag(c)·U, a row each."""
    into_y = join(leaks(A, phi, B[0], v, 2))
    into_companion = join(leaks(A, phi, B[1], 1 - v, 2))
    return join([into_y[None], into_companion[None]]).T


def stage_order_residuals(A: Numbers, phi: Numbers, stage: int, order: int) -> Numbers:
    """All that must vanish for one stage to approximate the solution to this order."""
    trees = trees_up_to(order)
    c = A[stage].sum()
    powers = join([(phi[0, :1] * c) ** tree.order for tree in trees])
    densities = _integers([tree.density for tree in trees], phi)
    return (densities * (phi[: len(trees)] @ A[stage]) - powers)[1:]
