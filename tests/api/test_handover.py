"""`method="auto"`, and what the other entrances make of stiffness."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._api import request
from gee_jax._cli.main import main
from gee_jax.problems import DETEST, get_problem

RATES, TS = np.array([0.5, 1e6, 2.0, 1e4]), np.linspace(0, 5, 6)


def relaxation(t, y, k):
    return k * (jnp.sin(t) - y)


def exact(k, t=TS):
    return k * (k * jnp.sin(t) - jnp.cos(t) + jnp.exp(-k * t)) / (1 + k**2)


def sweep(rates, **options):
    options = {"method": "auto", "save_at": TS} | options
    return gee.solve_batch(relaxation, (0, 5), 0.0, rates, in_axes={"args": 0}, **options)


@pytest.mark.parametrize(
    "run",
    [
        sweep,
        jax.jit(sweep),
        lambda k: sweep(k, backend="xla"),
        lambda k: sweep(k, chunk_size=3),
        lambda k: sweep(k, steps=gee.GlobalTol()),
        lambda k: sweep(k, steps=gee.FixedStep(n=200)),
        lambda k: sweep(k, save_at=None, dense=True).evaluate(TS),
        jax.vmap(lambda k: gee.solve(relaxation, (0, 5), 0.0, k, method="auto", save_at=TS)),
    ],
    ids=["eager", "jit", "xla", "chunks", "global", "fixed", "dense", "vmap"],
)
@pytest.mark.mostly_long
def test_each_trajectory_gets_what_it_needs(run):
    sols = run(RATES)
    assert sols.ok.all() and (sols.stats.jacobians > 0).tolist() == [False, True, False, True]
    np.testing.assert_allclose(sols.ys, jax.vmap(exact)(RATES), atol=5e-6)
    assert sols.stats.steps.max() < 400 and "used in 2 of" in repr(sols)


@pytest.mark.parametrize("rates", [RATES, RATES[::2]], ids=["mixed", "none stiff"])
@pytest.mark.long
def test_gradients(rates):
    steps = gee.LocalTol(2e-7, 2e-7)
    found = jax.jit(jax.grad(lambda logs: sweep(jnp.exp(logs), steps=steps).ys.sum()))(
        np.log(rates)
    )
    true = jax.grad(lambda logs: jax.vmap(exact)(jnp.exp(logs)).sum())(np.log(rates))
    np.testing.assert_allclose(found, true, atol=1e-5)


@pytest.mark.parametrize("problem", DETEST[::2], ids=lambda problem: problem.name)
@pytest.mark.mostly_long
def test_no_stiff_code_is_made_for_what_is_not_stiff(problem, monkeypatch):
    monkeypatch.delattr(request, "stiff_stepper")
    for tolerance in (1e-3, 1e-7, 1e-12):
        steps = gee.LocalTol(tolerance, tolerance)
        sol = gee.solve(
            problem.f,
            problem.t_span,
            problem.y0,
            problem.args,
            method="auto",
            steps=steps,
            throw=False,
        )
        assert "stiff" not in repr(sol)


@pytest.mark.parametrize(
    "fast",
    [
        lambda t, y: -1e6 * y[2:],
        lambda t, y: 1e4 * jnp.array([10 * y[3] - y[2], -10 * y[2] - y[3]]),
        lambda t, y: (1 + 1e7 * jax.nn.sigmoid(4 * (t - 80))) * (y[:2] - y[2:]),
    ],
    ids=["apart", "oscillating", "late"],
)
@pytest.mark.long
def test_stiffness_is_noticed_soon(fast):
    def solve(method):
        def f(t, y, _):
            return jnp.concatenate([jnp.array([y[1], -y[0]]), fast(t, y)])

        return gee.solve(f, (0, 100), np.array([1.0, 0, 1, 1]), method=method)

    auto, stiff = solve("auto"), solve("stiff")
    assert 0 < auto.stats.steps - stiff.stats.steps < 550
    np.testing.assert_array_equal(auto.ys, stiff.ys)


def test_an_explicit_solve_says_what_held_it_back():
    def solve(k):
        return gee.solve(relaxation, (0, 5), 0.0, k, throw=False)

    assert solve(1e3).ok and 'method="auto" would be faster' in repr(solve(1e3))
    assert "stiff" not in repr(solve(1.0))
    assert not solve(1e7).ok and 'method="auto"' in solve(1e7).status


@pytest.mark.parametrize("method", ["LSODA", "Radau", "BDF"])
def test_scipys_names(method):
    problem = get_problem("robertson")
    result = gee.solve_ivp(
        lambda t, y: problem.f(t, y, problem.args),
        (0, 40),
        problem.y0,
        method,
        jac=lambda t, y: 1 / 0,
        jac_sparsity=np.ones((3, 3)),
        rtol=1e-6,
        atol=1e-10,
    )
    assert result.success and 0 < result.njev == result.nlu and len(result.t) < 200
    assert result.y[0, -1] == pytest.approx(0.7158270687, abs=1e-6)


@pytest.mark.long
def test_it_is_the_commands_default(capsys):
    assert main(["solve", "robertson", "--sweep", "k1=0.03,0.04", "--quiet"]) == 0
    assert "with rodas5p" in capsys.readouterr().out
    assert main(["solve", "van_der_pol", "--sweep", "mu=1,1000", "--quiet"]) == 0
    assert "with auto" in capsys.readouterr().out


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.long
def test_a_gradient_under_jit_and_vmap_with_times_from_numpy(transform):
    def loss(k):
        options = {"method": "auto", "save_at": np.array([0.5, 1])}
        return gee.solve(lambda t, y, k: -k * y, (0, 1), 1.0, k, **options).ys[-1]

    found = transform(jax.grad(loss))(np.ones(1) if transform is jax.vmap else 1.0)
    np.testing.assert_allclose(found, -np.exp(-1), rtol=1e-5)
