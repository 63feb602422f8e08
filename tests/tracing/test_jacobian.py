"""The program for a Jacobian's nonzeros, against `jax.jacfwd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks.phosphorylation import in_any_order
from gee_jax._api.axes import Axes
from gee_jax._api.model import trace_model
from gee_jax._api.steppers import stiff_stepper
from gee_jax._tracing.jacobian import sparse_jacobian
from gee_jax._tracing.program import equations
from gee_jax._tracing.vectorising import vectorised
from tests.tracing.test_sparsity import METHOD, SPARSE

NETWORK = in_any_order(2)
FUNCTIONS = {name: (f, 6) for name, f in SPARSE.items() if name != "branch"} | {
    "network": (lambda y: NETWORK.f(0, y, NETWORK.rates), len(NETWORK.y0)),
    "quotient": (lambda y: y / (1 + y.sum()) - y[0] / y, 6),
    "constant rows": (lambda y: jnp.concatenate([jnp.ones(3), y[:3] * y[3:]]), 6),
    "no y at all": (jnp.ones_like, 6),
    "overwritten": (lambda y: (y**2).at[1:3].set(y[4:]).at[0].set(1.0), 6),
}


def nonzeros_of(function, y, most_terms=10**6):
    model = trace_model(lambda t, y, _: function(y), {}, y, None, Axes(), False)
    f, pattern = model.programs["f"], stiff_stepper(METHOD, None, model, None).structure.matrix
    indices = {i: x for i, x in enumerate(model.params) if x.dtype.kind in "bi"}
    return model, pattern, sparse_jacobian(vectorised(f), indices, pattern, most_terms)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_nonzeros_are_those_of_the_jacobian(name):
    function, size = FUNCTIONS[name]
    y = np.random.default_rng(0).uniform(1, 2, size)
    model, pattern, program = nonzeros_of(function, y)
    found = np.zeros((size, size))
    (found[pattern.rows, pattern.columns],) = jax.jit(program)(0.0, [y], model.params)
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(function))(y), rtol=1e-12, atol=1e-11)


def test_what_has_no_rule_or_too_many_terms_gets_no_program():
    y = np.ones(6)
    assert nonzeros_of(SPARSE["branch"], y)[2] is None
    assert nonzeros_of(SPARSE["roll"], y, most_terms=10)[2] is None


def test_the_work_follows_the_nonzeros_and_not_the_fullest_row():
    def work(size):
        program = nonzeros_of(lambda y: (-y * y[0]).at[0].add(y.sum()), np.ones(size))[2]
        return sum(v.aval.size for eqn in equations(program.jaxpr.jaxpr) for v in eqn.outvars)

    assert work(2000) < 11 * work(200)
