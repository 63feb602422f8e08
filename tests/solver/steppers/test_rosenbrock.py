"""The Rosenbrock pair against a plain transcription of its formula, and its linear algebra."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax.problems import get_problem
from tests.helpers import ROOT, misfit, slope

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
@pytest.mark.mostly_long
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
