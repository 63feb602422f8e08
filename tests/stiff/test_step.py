"""The Rosenbrock pair against a plain transcription of its formula, and its linear algebra."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gee_jax as gee
from gee_jax._api.axes import Axes
from gee_jax._api.model import trace_model
from gee_jax._api.steppers import stiff_stepper
from gee_jax._cli.main import main
from gee_jax._solver.steppers.linear import elimination
from gee_jax._solver.steppers.linear.structure import Structure
from gee_jax.problems import get_problem
from tests.helpers import ROOT, decay, misfit, slope

METHOD = gee.get_method("stiff")
FIELDS = json.loads((ROOT / "methods/rodas5p.json").read_text())
# Steinebach's Rodas3P.
SMALL = {
    **{"format": FIELDS["format"], "version": 1, "gamma": "1/3"},
    **{"order": 3, "embedded_order": 2, "interpolant_order": 3},
    "A": [[0] * 5, ["4/3", 0, 0, 0, 0], [0] * 5, *[[2.90625, 3.375, 0.40625, 0, 0]] * 2],
    "C": [
        *([0] * 5, [-4, 0, 0, 0, 0], [8.25, 6.75, 0, 0, 0]),
        *([1.21875, -5.0625, -1.96875, 0, 0], [4.03125, -15.1875, -4.03125, 6, 0]),
    ],
    "b": [2.90625, 3.375, 0.40625, 0, 1],
    "e": [0, 0, 0, -1, 1],
    "H": [[1.78125, 6.75, 0.15625, -6, -1], [4.21875, -15.1875, -3.09375, 9, 0]],
}


def forced(t, y, _):
    return jnp.array([y[1] * jnp.cos(t) - y[0] ** 2, 300 * (jnp.sin(y[0] + t) - y[1])])


def textbook_step(mass, t, y, h):
    m, ks = METHOD, np.zeros((METHOD.stages, 2))
    in_time, jacobian = jax.jacfwd(forced, (0, 1))(t, y, None)
    for i in range(m.stages):
        right = forced(t + m.c[i] * h, y + m.A[i] @ ks, None) + mass @ (m.C[i] @ ks) / h
        ks[i] = np.linalg.solve(mass / (h * m.gamma) - jacobian, right + h * m.d[i] * in_time)
    return y + m.b @ ks


@pytest.mark.parametrize(
    "mass", [None, [[2.0, 1], [-1, 3]], [[1.0, 0], [0, 0]], [[0, 1.0], [1, 0]]], ids=str
)
def test_a_step_is_the_textbooks(mass):
    y0, h = np.array([0.4, np.sin(0.7)]), 0.01
    sol = gee.solve(forced, (0.3, 0.3 + h), y0, method="stiff", steps=gee.FixedStep(n=1), mass=mass)
    matrix = np.eye(2) if mass is None else np.array(mass)
    whole = textbook_step(matrix, 0.3, y0, h)
    halves = textbook_step(matrix, 0.3 + h / 2, textbook_step(matrix, 0.3, y0, h / 2), h / 2)
    np.testing.assert_allclose(sol.ys[0], whole, rtol=1e-12)
    np.testing.assert_allclose(sol.errors[0], (halves - whole) * 32 / 31, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("own", [False, True])
def test_orders_of_y_and_of_the_corrected_solution(own, tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps(SMALL))
    method = gee.get_method(tmp_path / "mine.json") if own else METHOD
    problem, counts = get_problem("kepler"), np.array([100, 200, 400])
    sols = gee.solve_batch(
        problem.f,
        (0, 5),
        problem.y0,
        in_axes={"steps": 0},
        method=method,
        steps=gee.FixedStep(n=counts),
    )
    for found, order in ((sols.ys, method.order), (sols.corrected, method.order + 1)):
        assert (
            slope(counts, abs(np.asarray(found[:, 0]) - problem.exact(5.0)).max(axis=1))
            > order - 0.3
        )


def test_the_estimate_holds_between_the_steps_of_a_stiff_component():
    problem, ts = get_problem("prothero_robinson_stiffer"), np.linspace(0, 10, 201)
    steps = gee.FixedStep(n=20)
    sol = gee.solve(
        problem.f, (0, 10), problem.y0, problem.args, method="stiff", steps=steps, save_at=ts
    )
    true = abs(problem.exact(ts) - sol.ys)
    assert true.max() > 1000 * true[::10].max()
    assert misfit(sol, problem.exact(ts)) < 0.1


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


TABLE = np.array([[1.0, 0, 0, -1, 0, 0], [0, 2, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]])
INDICES = np.array([3, 3, 0, 5, 1, 1])
SPARSE = {
    "roll": lambda y: jnp.roll(y, 1) * jnp.sin(y),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1), 2),
    "stoichiometry": lambda y: TABLE.T @ jnp.exp(TABLE @ y),
    "orders": lambda y: jnp.tile(jnp.prod(y[None] ** abs(TABLE), axis=1), 2),
    "gather": lambda y: y[INDICES] ** 2,
    "scatter": lambda y: jnp.zeros(6).at[INDICES].add(y).at[2].add(y[4]),
    "rows": lambda y: (y.reshape(2, 3) * y.reshape(2, 3).sum(axis=0, keepdims=True)).T.ravel(),
    "branch": lambda y: jax.lax.cond(y[0] > 0, lambda: y[::-1], lambda: 2 * y[::-1]),
    "softplus": lambda y: jnp.where(y.sum() > 0, jax.nn.softplus(y), -y),
}
DENSE = {"cumsum": jnp.cumsum, "sort": jnp.sort, "moving": lambda y: y[jnp.argsort(y)]}


@pytest.mark.parametrize("name", [*SPARSE, *DENSE])
def test_the_zeros_of_the_jacobian_are_found(name):
    function, y = (SPARSE | DENSE)[name], np.random.default_rng(0).uniform(1, 2, 6)
    model = trace_model(lambda t, y, _: function(y), {}, y, None, Axes(), False)
    found = stiff_stepper(METHOD, None, model, None).structure.jacobian
    np.testing.assert_array_equal(found, (jax.jacfwd(function)(y) != 0) | (name in DENSE))


def test_a_table_that_changes_is_read_again():
    table = np.diag([-1.0, -1e4])
    for coupling in (0, 1e4):
        table[1, 0] = coupling
        sol = gee.solve(lambda t, y, _: table @ y, (0, 1), np.ones(2), method="stiff")
        assert sol.ys[0, 1] == pytest.approx(coupling / 9999 / np.e, abs=1e-6)
        assert sol.stats.steps < 100


@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_a_matrix_that_is_singular_or_not_finite_rejects_the_step(backend):
    pole = gee.LocalTol(dt0=1.0)
    options = {"method": "stiff", "backend": backend, "throw": False}
    sol = gee.solve(decay, (0, 1), 1.0, -1 / METHOD.gamma, steps=pole, **options)
    assert sol.stats.rejected > 0 and sol.ys[0] == pytest.approx(np.exp(1 / METHOD.gamma), 1e-4)
    # With an infinite Jacobian, every stage would be zero and look perfectly accurate.
    sol = gee.solve(lambda t, y, _: 1 - jnp.sqrt(y), (0, 1), 0.0, **options)
    assert sol.status.code == gee.Code.NOT_FINITE


def test_the_catalogue_lists_and_checks_it(capsys, tmp_path):
    assert gee.list_methods(stiff=True) == ["rodas5p"] and "rodas5p" not in gee.list_methods()
    assert main(["methods"]) == 0 and "rodas5p" in capsys.readouterr().out
    assert main(["check", "stiff", "--plot", str(tmp_path / "region.png")]) == 0
    assert "L-stable            yes" in capsys.readouterr().out
    gee.save_method(METHOD, tmp_path / "copy.json")
    assert gee.get_method(tmp_path / "copy.json") == METHOD


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"order": 6}, "order is 6, but the coefficients have 5"),
        ({"gamma": 0.22}, "order is 5, but"),
        ({"H": FIELDS["H"][:2]}, "interpolant_order is 4"),
        # The linearly implicit midpoint rule is A-stable, and damps nothing.
        (
            {"gamma": 0.5, "A": [[0]], "C": [[0]], "b": [2], "e": [0], "H": [[0]], "order": 2},
            "not L-stable",
        ),
    ],
)
def test_false_claims_are_reported_and_refused(change, words, tmp_path):
    path = tmp_path / "m.json"
    path.write_text(json.dumps(FIELDS | change))
    assert words in str(gee.check_method(path)) and main(["check", str(path)]) == 1
    with pytest.raises(ValueError, match=words):
        gee.get_method(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "format version 2"),
        ({"gamma": 0}, "gamma is 0"),
        ({"C": np.eye(8).tolist()}, r"C\[0\]\[0\]"),
        ({"b": [1]}, "b has 1 entries"),
        ({"gama": 1}, "Did you mean 'gamma'"),
    ],
)
def test_malformed_files(change, words, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(FIELDS | change))
    with pytest.raises(ValueError, match=words):
        gee.check_method(tmp_path / "m.json")
