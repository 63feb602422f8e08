"""Each elimination, against NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.sparse import diags_array

import gee_jax as gee
from experiments.benchmarks.phosphorylation import in_any_order
from gee_jax._solver.steppers.linear import elimination, rows
from gee_jax._solver.steppers.linear.markowitz import markowitz_columns
from gee_jax._solver.steppers.linear.structure import Structure
from gee_jax._tracing.sparsity import Pattern
from tests.backends.kernel.kernels import as_kernel
from tests.helpers import decay

METHOD = gee.get_method("stiff")


@given(st.integers(0, 10**6), st.integers(1, 7), st.booleans())
@pytest.mark.long
def test_elimination_solves_sparse_systems(seed, size, pivots):
    random = np.random.default_rng(seed)
    dominant = np.eye(size)[random.permutation(size)] if pivots else np.eye(size)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.3)
    matrix += 5 * dominant * random.choice([-1, 1], size)
    structure, b = Structure(Pattern.of(matrix != 0), None, pivots), random.normal(size=size)
    with jax.disable_jit():
        nonzeros = matrix[structure.matrix.rows, structure.matrix.columns]
        written_out = (elimination.written(structure), nonzeros)
        for solver, entries in (written_out, (elimination.DENSE, matrix))[: 1 + (size == 4)]:
            factors, sign = solver.factor(jnp.asarray(entries))
            assert sign == pytest.approx(np.sign(np.linalg.det(matrix)))
            np.testing.assert_allclose(
                matrix @ solver.solve(factors, jnp.asarray(b)), b, atol=1e-11
            )
            found = solver.solve_transposed(factors, jnp.asarray(b))
            np.testing.assert_allclose(matrix.T @ found, b, atol=1e-11)


def sparse_pattern(kind, random):
    line = np.eye(9, k=1) + np.eye(9, k=-1)
    if kind == "plate":
        return np.kron(line, np.eye(9)) + np.kron(np.eye(9), line) > 0
    if kind == "blocks":
        return block_diag(*(np.ones((n, n)) for n in (1, 1, 2, 30, 1, 5, 5))) > 0
    pattern = random.random((130, 130)) < {"random": 0.03, "hubs": 0.005, "diagonal": 0}[kind]
    pattern[:2] = pattern[:, 1] = kind == "hubs"
    return pattern


@pytest.mark.cpu
@pytest.mark.parametrize(
    "way", ["rows", "rows in loops", pytest.param("fronts", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("kind", ["plate", "blocks", "random", "hubs", "diagonal"])
def test_an_elimination_from_tables_solves_sparse_systems(kind, way, monkeypatch):
    random = np.random.default_rng(0)
    pattern = sparse_pattern(kind, random)
    size, structure = len(pattern), Structure(Pattern.of(pattern), None, pivots=False)
    matrices, b = random.normal(size=(3, size, size)) * pattern, random.normal(size=(3, size))
    for matrix in matrices:
        np.fill_diagonal(matrix, (1 + abs(matrix).sum(axis=1)) * random.choice([-1, 1], size))
    matrices[2, 7, 7] = np.nan
    if way == "rows in loops":
        monkeypatch.setattr(rows, "_MOST_WRITTEN_NONZEROS", 0)
    solver = (elimination.by_fronts if way == "fronts" else elimination.by_rows).__wrapped__(
        structure
    )

    def solutions(nonzeros, b):
        factors, sign = solver.factor(nonzeros)
        return sign, solver.solve(factors, b), solver.solve_transposed(factors, b)

    inputs = [matrices[:, structure.matrix.rows, structure.matrix.columns], b]
    found = (
        jax.jit(jax.vmap(solutions))(*inputs) if way == "fronts" else as_kernel(solutions, inputs)
    )
    for matrix, own, sign, x, transposed in zip(matrices[:2], b, *found):
        assert sign == pytest.approx(np.linalg.slogdet(matrix).sign)
        np.testing.assert_allclose([matrix @ x, matrix.T @ transposed], [own, own], atol=1e-11)
    assert np.isnan(found[0][2])


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_the_rows_hold_exactly_the_fill_of_an_elimination(seed, size):
    pattern = (np.random.default_rng(seed).random((size, size)) < 0.08) | np.eye(size, dtype=bool)
    found = rows._with_fill(Pattern.of(pattern).matrix).toarray()
    for k in range(size):
        pattern[k:, k:] |= np.outer(pattern[k:, k], pattern[k, k:])
    np.testing.assert_array_equal(found, pattern)


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_each_of_markowitzs_pivots_is_the_cheapest(seed, size):
    pattern = (np.random.default_rng(seed).random((size, size)) < 0.1) | np.eye(size, dtype=bool)
    matrix, operations = Pattern.of(pattern), 0
    for pivot, below, right in markowitz_columns(matrix, np.inf):
        work = (pattern.sum(axis=0) - 1) * (pattern.sum(axis=1) - 1)
        assert pattern[pivot, pivot] and work[pivot] == work[pattern.diagonal()].min()
        assert {pivot, *below} == set(np.flatnonzero(pattern[:, pivot]))
        assert {pivot, *right} == set(np.flatnonzero(pattern[pivot]))
        pattern |= np.outer(pattern[:, pivot], pattern[pivot])
        pattern[pivot] = pattern[:, pivot] = False
        operations += len(below) * (1 + len(right))
    assert not pattern.any()
    assert markowitz_columns(matrix, operations) and not markowitz_columns(matrix, operations - 1)


def test_a_network_is_ordered_by_its_own_zeros_and_not_their_mirror_image():
    network = in_any_order(7)
    pattern = np.eye(len(network.y0), dtype=bool)
    for reactants, products in network.reactions:
        pattern[np.ix_(reactants + products, reactants)] = True
    # SuperLU's order gives over 10,000.
    assert rows.rows_for(Pattern.of(pattern)).pattern.count < 7500


def test_the_rounds_of_a_rod_grow_with_the_logarithm_of_its_length():
    rod = diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(30_000, 30_000))
    rounds = Structure(Pattern.of(rod), None, pivots=False).rounds
    assert len(rounds) < 25 and sum(each.nonzeros for each in rounds) <= 5 * 30_000


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.long
def test_a_matrix_that_is_singular_or_not_finite_rejects_the_step(backend):
    pole = gee.LocalTol(dt0=1.0)
    options = {"method": "stiff", "backend": backend, "throw": False}
    sol = gee.solve(decay, (0, 1), 1.0, -1 / METHOD.gamma, steps=pole, **options)
    assert sol.stats.rejected > 0 and sol.ys[0] == pytest.approx(np.exp(1 / METHOD.gamma), 1e-4)
    # With an infinite Jacobian, every stage would be zero and look perfectly accurate.
    f = partial(gee.solve, lambda t, y, _: 1 - jnp.arccos(1 - y), (0, 1), 0.0, **options)
    assert not f(mass=np.eye(1)).ok
    exact = solve_ivp(lambda t, y: 1 - np.arccos(1 - y), (0, 1), [0.0], rtol=1e-11, atol=1e-13).y
    assert f().ys[0] == pytest.approx(exact[0, -1], 1e-5)
