"""The stiff method on grids and on reaction networks, and past its limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import fft
from scipy.integrate import solve_ivp

import gee_jax as gee
from experiments.benchmarks.phosphorylation import in_any_order, in_sequence

HELD = gee.GlobalTol(1e-6, 1e-9)


def heat(t, u, k):
    """Diffusion on a grid of any dimension, with u = 0 beyond its edges."""
    pads = ([(int(i == axis),) * 2 for i in range(u.ndim)] for axis in range(u.ndim))
    return k * sum(jnp.diff(jnp.pad(u, pad), 2, axis) for axis, pad in enumerate(pads))


def heated(u, time):
    """The exact solution of `heat` at k·t = `time`, from its sine modes."""
    waves = np.ix_(*(np.arange(1, n + 1) * np.pi / (n + 1) for n in u.shape))
    return fft.idstn(fft.dstn(u, 1) * np.exp(-time * sum(2 - 2 * np.cos(x) for x in waves)), 1)


def by_scipy(f, y0, times):
    return solve_ivp(f, (0, times[-1]), y0, "LSODA", times, rtol=1e-11, atol=1e-14).y.T


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.parametrize(("shape", "k"), [((4000,), 1e5), ((17, 23), 30.0)], ids=["rod", "plate"])
@pytest.mark.long
def test_a_grid_meets_its_tolerance(shape, k, backend):
    u = np.random.default_rng(0).random(shape)
    sol = gee.solve(heat, (0, 1), u, k, method="stiff", steps=HELD, backend=backend)
    np.testing.assert_allclose(sol.ys[0], heated(u, k), rtol=1e-6, atol=1e-9)


@pytest.mark.long
def test_a_sweep_over_a_plate_has_its_gradient():
    u, ks = np.random.default_rng(0).random((24, 25)), np.array([20.0, 50, 90])

    def corner(k, u):
        return gee.solve(heat, (0, 1), u, k, method="auto", steps=gee.LocalTol(1e-7, 1e-9)).ys[
            0, 3, 4
        ]

    by_k, by_u = jax.vmap(jax.grad(corner, (0, 1)), (0, None))(ks, u)
    spike = np.zeros_like(u)
    spike[3, 4] = 1
    np.testing.assert_allclose(by_k, [heat(0, heated(u, k), 1)[3, 4] for k in ks], rtol=1e-4)
    np.testing.assert_allclose(by_u, [heated(spike, k) for k in ks], atol=1e-7)


@pytest.mark.parametrize(
    ("network", "backend"),
    [(in_any_order(5), "kernel"), (in_sequence(70), "xla")],
    ids=["96", "213"],
)
@pytest.mark.long
@pytest.mark.optimised
def test_a_network_in_single_numbers_meets_its_tolerance(network, backend):
    times, rates = np.array([0.1, 3, 30]), network.rates * np.array([[0.5], [1], [2]])
    options = {"method": "stiff", "steps": HELD, "save_at": times, "backend": backend}
    sols = gee.solve_batch(network.f, (0, 30), network.y0, rates, in_axes={"args": 0}, **options)
    f = jax.jit(network.f)
    exact = by_scipy(lambda t, y: f(t, y, rates[2]), network.y0, times)
    np.testing.assert_allclose(sols.ys[2], exact, rtol=1e-6, atol=1e-9)
    assert sols.ok.all()


@pytest.mark.long
@pytest.mark.parametrize("network", [in_sequence(40), in_any_order(3)], ids=["123", "24"])
def test_a_network_in_which_nothing_feeds_itself_takes_two_passes(network):
    """Its species turn round and come to rest, and far ahead of its front they have no digits."""
    spread = np.random.default_rng(1).standard_normal((32, len(network.rates)))
    options = {"method": "stiff", "steps": HELD, "save_at": np.geomspace(0.01, 300, 12)}
    rates = network.rates * np.exp(0.3 * spread)
    sols = gee.solve_batch(network.f, (0, 300), network.y0, rates, in_axes={"args": 0}, **options)
    assert sols.ok.all() and sols.stats.passes.mean() < 2.15 and sols.stats.steps.mean() < 620


@pytest.mark.long
@pytest.mark.optimised
def test_a_network_by_tables_of_indices_is_solved_again_for_other_tables():
    """Both have the same zeros, so only the indices tell their Jacobians apart.

    One row is full, so products with the Jacobian would be refused at this size.
    """
    size, rates = 7500, np.geomspace(1, 100, 7499)
    for sources in (np.arange(1, size), np.arange(1, size)[::-1]):

        def f(t, y, _, sources=sources):
            flux = rates * y[sources]
            return jnp.zeros(size).at[sources].add(-flux).at[0].add(flux.sum())

        sol = gee.solve(f, (0, 1), np.ones(size), method="stiff", steps=HELD)
        np.testing.assert_allclose(sol.ys[0, sources], np.exp(-rates), rtol=1e-6, atol=1e-9)
        assert sol.ys[0, 0] == pytest.approx(size - np.exp(-rates).sum(), 1e-6)
        assert sol.stats.steps < 1000


@pytest.mark.long
def test_a_diagonal_mass_keeps_a_rod_sparse():
    u = np.random.default_rng(0).random(600)
    sol = gee.solve(heat, (0, 1), u, 4e3, method="stiff", mass=2 * np.eye(600), backend="kernel")
    np.testing.assert_allclose(sol.ys[0], heated(u, 2e3), atol=1e-5)


@pytest.mark.parametrize(
    ("f", "shape", "cause"),
    [
        (lambda t, y, k: y.mean() - k * y, (5000,), "From the operation sub on"),
        (heat, (42, 42, 42), "Those of this f would have more"),
    ],
)
@pytest.mark.mostly_long
def test_factors_past_the_limit_are_refused(f, shape, cause):
    with pytest.raises(ValueError, match=f"at most 10,000,000 nonzeros. {cause}.*coarser"):
        gee.solve(f, (0, 1), np.ones(shape), 1.0, method="stiff")


@pytest.mark.long
def test_auto_past_the_limit_gives_advice_that_works():
    def solve(**options):
        f, y0 = lambda t, y, _: 2e3 * (y.mean() - y) - y, np.linspace(0, 2, 5000)
        return gee.solve(f, (0, 1), y0, method="auto", throw=False, **options)

    sol = solve(max_steps=100)
    assert sol.status.code == gee.Code.NO_STIFF_METHOD
    assert "Raise max_steps" in sol.status and "auto" not in sol.status
    sol = solve(max_steps=10_000)
    np.testing.assert_allclose(sol.ys[0], np.exp(-1), rtol=1e-4)
    assert "auto" not in str(sol)


@pytest.mark.cpu
def test_a_lone_solve_keeps_the_kernel_however_much_it_saves():
    def solve(k):
        return gee.solve(
            heat, (0, 1), np.ones(5), k, method="stiff", save_at=np.linspace(0, 1, 500)
        )

    assert "gee_jax_kernel" in jax.jit(solve).lower(1e4).as_text()


ORDERS = np.array([[1.0, 0], [0.5, 1.5]])
AT_ZERO = {
    "float orders": lambda t, y, xp: xp.array([1, 1e3]) * (1 - (y[None] ** ORDERS).prod(axis=1)),
    "clipped root": lambda t, y, xp: xp.array([1 - 1e3 * y[0], xp.maximum(y[0], 0) ** 0.5 - y[1]]),
    "drag": lambda t, y, xp: xp.array([0, -10.0]) - 1e3 * xp.linalg.norm(y) * y,
    "hill": lambda t, y, xp: xp.array([1 - y[0], 1e3 * (1 / (1 + (0.5 / y[0]) ** 2) - y[1])]),
    "hypot": lambda t, y, xp: xp.array([1, -10.0]) - 1e3 * xp.hypot(y[0], y[1]) * y,
    "root of time": lambda t, y, xp: 1e3 * (xp.sqrt(t) - y) * xp.array([1, 0.01]),
}


@pytest.mark.parametrize("name", AT_ZERO)
@pytest.mark.mostly_long
def test_a_derivative_that_is_not_finite_at_the_start_does_not_matter(name):
    f = AT_ZERO[name]
    sol = gee.solve(lambda t, y, _: f(t, y, jnp), (0, 2), np.zeros(2), method="stiff", steps=HELD)
    with np.errstate(all="ignore"):
        exact = by_scipy(lambda t, y: f(t, y, np), np.zeros(2), [2.0])
    np.testing.assert_allclose(sol.ys, exact, rtol=1e-6, atol=1e-9)


@pytest.mark.long
def test_a_chain_that_a_late_switch_sets_off_is_not_taken_for_noise():
    """Each species rises like a power of the time since then, which amplifies no rounding."""

    def f(t, y, _):
        return 100 * (jnp.concatenate([jnp.where(t < 1800, 0, 1e10)[None], y[:-1]]) - y)

    sol = gee.solve(f, (0, 1800.1), np.zeros(12), method="stiff", steps=gee.GlobalTol(1e-7, 1e-9))
    terms = np.cumprod(np.r_[1, 10 / np.arange(1, 12)])
    np.testing.assert_allclose(sol.ys[0], 1e10 * (1 - np.exp(-10) * np.cumsum(terms)), rtol=1e-7)


@pytest.mark.long
def test_the_gradient_of_y_alone_is_that_which_the_half_steps_leave():
    def loss(k, weight):
        doses = gee.Impulses(np.array([0.3]), lambda t, y, k, i: y * k)
        options = {"method": "stiff", "save_at": np.array([0.2, 1.0]), "impulses": doses}
        sol = gee.solve(lambda t, y, k: -k * y**2, (0, 1), 1.0, k, **options)
        return sol.ys.sum() if weight is None else sol.ys.sum() + weight * sol.errors.sum()

    alone, unweighted, weighted = (jax.grad(loss)(2.0, weight) for weight in (None, 0.0, 1e3))
    np.testing.assert_allclose(alone, unweighted, rtol=1e-12)
    np.testing.assert_allclose(weighted, jax.jacfwd(loss)(2.0, 1e3), rtol=1e-10)


@pytest.mark.parametrize("swing", [lambda t: jnp.where(t < 1, 1, -1), lambda t: 2 * (1 - t)])
def test_a_ripple_is_held_where_the_output_is_far_smaller_than_y_was(swing):
    random = np.random.default_rng(1)
    size, rate = 10 ** random.uniform(-4, 0, 3000), random.uniform(10, 300, 3000)

    def f(t, y, p):
        return p[0] * jnp.cos(p[1] * t) + 100.0 * swing(t).astype(y.dtype)

    options = {"in_axes": {"args": 0}, "method": "stiff", "steps": gee.GlobalTol(1e-3, 1e-3)}
    sols = gee.solve_batch(f, (0, 2), 0.0, (size, rate), **options)
    np.testing.assert_allclose(sols.ys[:, 0], size * np.sin(2 * rate) / rate, 1e-3, 1e-3)
    assert sols.ok.all()


def test_dense_output_of_a_long_rod_takes_a_bounded_memory():
    def solve(u):
        return gee.solve(heat, (0, 1), u, 1.0, method="stiff", dense=True, throw=False)

    shapes = jax.tree.leaves(jax.eval_shape(solve, np.ones(20_000)))
    assert sum(x.size * x.dtype.itemsize for x in shapes) < 1.1e9
