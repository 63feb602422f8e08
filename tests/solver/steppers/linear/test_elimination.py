"""The written-out elimination, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gee_jax as gee
from gee_jax._solver.steppers.linear import elimination
from gee_jax._solver.steppers.linear.structure import Structure
from tests.helpers import decay

METHOD = gee.get_method("stiff")


@given(st.integers(0, 10**6), st.integers(1, 7), st.booleans())
def test_elimination_solves_sparse_systems(seed, size, pivots):
    random = np.random.default_rng(seed)
    dominant = np.eye(size)[random.permutation(size)] if pivots else np.eye(size)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.3)
    matrix += 5 * dominant * random.choice([-1, 1], size)
    structure, b = Structure.of(matrix != 0, None, pivots), random.normal(size=size)
    with jax.disable_jit():
        written_out = (elimination.sparse(structure), matrix[structure.matrix])
        for solver, entries in (written_out, (elimination.DENSE, matrix))[: 1 + (size == 4)]:
            factors, sign = solver.factor(jnp.asarray(entries))
            assert sign == pytest.approx(np.sign(np.linalg.det(matrix)))
            np.testing.assert_allclose(
                matrix @ solver.solve(factors, jnp.asarray(b)), b, atol=1e-11
            )
            found = solver.solve_transposed(factors, jnp.asarray(b))
            np.testing.assert_allclose(matrix.T @ found, b, atol=1e-11)


@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_a_matrix_that_is_singular_or_not_finite_rejects_the_step(backend):
    pole = gee.LocalTol(dt0=1.0)
    options = {"method": "stiff", "backend": backend, "throw": False}
    sol = gee.solve(decay, (0, 1), 1.0, -1 / METHOD.gamma, steps=pole, **options)
    assert sol.stats.rejected > 0 and sol.ys[0] == pytest.approx(np.exp(1 / METHOD.gamma), 1e-4)
    # With an infinite Jacobian, every stage would be zero and look perfectly accurate.
    sol = gee.solve(lambda t, y, _: 1 - jnp.arccos(1 - y), (0, 1), 0.0, **options)
    assert sol.status.code == gee.Code.NOT_FINITE
