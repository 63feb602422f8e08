"""Order conditions and stability of Rosenbrock methods (Hairer and Wanner II, section IV.7).

These take the method's classical form: `alpha` places the stages, and `beta` is that plus the
weights on the Jacobian, with γ on its diagonal.
"""

import numpy as np

from gee_jax._series.conditions import Numbers
from gee_jax._series.trees import trees_up_to


def stage_weights(alpha: Numbers, beta: Numbers, order: int) -> Numbers:
    """Φ, a row for each tree. Only a vertex with a single child meets the Jacobian."""
    rows: list[Numbers] = []
    for tree in trees_up_to(order):
        row = alpha[0] * 0 + 1
        for child in tree.children:
            row = row * ((beta if len(tree.children) == 1 else alpha) @ rows[child])
        rows.append(row)
    return np.array(rows)


def growth(beta: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """R(z) = 1 + z·b·(I − z·β)⁻¹·1, the factor by which a step multiplies y if y' = λ·y."""
    stages: list[np.ndarray] = []
    for i, row in enumerate(beta):
        stages.append(z * (1 + sum(w * k for w, k in zip(row, stages))) / (1 - z * row[i]))
    return 1 + np.tensordot(weights, stages, 1)
