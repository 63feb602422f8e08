from fractions import Fraction
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nodepy import rooted_trees
from nodepy import runge_kutta_method as rk

from gee_jax._methods.exact import attained_order
from gee_jax._series import conditions, stability
from gee_jax._series.trees import trees_of


def test_tree_counts_and_identities():
    assert [len(trees_of(n)) for n in range(1, 11)] == [1, 1, 2, 4, 9, 20, 48, 115, 286, 719]
    for n in range(1, 11):
        # Cayley's count of labelled trees, and the count of increasing labellings.
        assert sum(factorial(n) // tree.symmetry for tree in trees_of(n)) == n ** (n - 1)
        increasing = sum(factorial(n) // (tree.symmetry * tree.density) for tree in trees_of(n))
        assert increasing == factorial(n - 1)


@pytest.mark.parametrize("name", ["Heun33", "RK44", "DP5", "BS5", "CMR6", "PD8"])
def test_runge_kutta_parts_agree_with_nodepy(name):
    method = rk.loadRKM(name).__num__()
    A, b, order = method.A.astype(float), method.b.astype(float), method.order(tol=1e-11)
    phi = conditions.stage_weights(A, order + 1)
    assert abs(conditions.order_residuals(b, phi, order)).max() < 1e-9
    norm = np.linalg.norm(conditions.error_coefficients(b, phi, order + 1))
    # NodePy's own error norm fails from Python 3.13, so its formulas are evaluated here.
    names = {"A": A, "b": b, "c": A.sum(axis=1), "e": np.ones(len(b)), "dot": np.dot, "np": np}
    theirs = [
        (eval(rk.elementary_weight_str(t), names) - 1 / int(t.density())) / int(t.symmetry())
        for t in rooted_trees.list_trees(order + 1)
    ]
    assert norm == pytest.approx(np.linalg.norm(theirs), rel=1e-6)
    twice = stability.stability_polynomial(
        np.kron(np.eye(2), A), np.kron(np.eye(2), np.ones((len(b), 1))), np.kron(np.eye(2), b)
    )
    interval = float(method.real_stability_interval(mode="float"))
    assert stability.stability_interval(twice, -1) == pytest.approx(interval, rel=1e-5)


@given(st.fractions(Fraction(1, 20), 2))
def test_the_two_stage_family_has_order_two_exactly(c):
    A, b = np.array([[0 * c, 0 * c], [c, 0 * c]]), np.array([1 - 1 / (2 * c), 1 / (2 * c)])
    phi = conditions.stage_weights(A, 3)
    assert not conditions.order_residuals(b, phi, 2).any()
    assert attained_order(b, phi, 3) == 2
