"""A program on single numbers gives the same values and derivatives as one on vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gee_jax._tracing.products import multiplications, with_real_products
from gee_jax._tracing.program import Program
from gee_jax._tracing.vectorising import vectorised

SIZE = 12
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b / 3,
    lambda a, b: a / (1 + b**2),
    lambda a, b: a - b + 2 - a * b + b - 0.5,
    lambda a, b: jnp.where(a > b, a, 0.5 * b),
    lambda a, b: jnp.sin(a) ** 3 - 2 * b,
    lambda a, b: jax.nn.relu(a) + jnp.clip(b, -1, 1),
    lambda a, b: jax.lax.cond(a > 0, jnp.cos, jnp.tanh, b),
    lambda a, b: jnp.stack([a, b, 1.0]).sum(),
    lambda a, b: jnp.array([[a, 1], [b, a]]).T[0, 1],
    lambda a, b: jnp.exp(1j * a).imag * jnp.floor(b).astype(int),
    lambda a, b: jnp.tanh(jnp.float32(0.5) * jax.jit(lambda v: v[::-1])(jnp.array([a, b])))[0],
]


@pytest.fixture(autouse=True)
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


def program_of(f, *inputs):
    return Program(jax.make_jaxpr(f)(*inputs), range(len(inputs) - 2), object())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long
def test_random_programs(seed):
    def f(t, y, k):
        random = np.random.default_rng(seed)
        values = [t, *y, *(k[i, j] for i in range(2) for j in range(3)), y.mean()]
        for _ in range(60):
            a, b = (values[i] for i in random.integers(len(values), size=2))
            values.append(OPERATIONS[random.integers(len(OPERATIONS))](a, b))
        return jnp.array([*values[-SIZE + 2 :], 0, y[0]]).at[3].add(values[30]) * y

    random = np.random.default_rng(seed)
    inputs = 0.3, random.normal(size=SIZE), random.normal(size=(2, 3))
    program = vectorised(program_of(f, *inputs))
    assert "gather" in program.primitives

    def results(f):
        return jax.jit(lambda *x: (f(*x), jax.jacrev(f, (0, 1, 2))(*x)))(*inputs)

    found, true = results(lambda t, y, k: program(t, [y], [k])[0]), results(f)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-13), found, true)


def network(t, y, k):
    size = len(y)
    rates = [k[i] * y[i] * y[i - 7] / (1 + y[i]) for i in range(size)]
    slopes = [rates[i - 1] + rates[i - 5] - 2 * rates[i] for i in range(size - 1)]
    return jnp.stack([*slopes, sum(rates)])


@pytest.mark.parametrize("wrapper", [lambda f: f, jax.jit])
def test_the_length_of_the_program_does_not_follow_the_number_of_equations(wrapper):
    inputs = [(0.0, np.arange(1.0, size), np.ones(size - 1)) for size in (20, 200)]
    small, large = (vectorised(program_of(wrapper(network), *x)) for x in inputs)
    assert len(large.moving) == len(small.moving) < 50
    t, y, k = inputs[1]
    np.testing.assert_allclose(large(t, [y], [k])[0], network(t, y, k), rtol=1e-14)


@pytest.mark.long
def test_a_root_of_t_or_of_a_parameter_at_zero_leaves_the_jacobian_finite():
    def f(t, y, k):
        return jnp.stack([jnp.sqrt(x) * y[0] for x in (t, *k, *y)][: len(y)])

    y, k = np.arange(1.0, 41), np.zeros(3)
    program = vectorised(program_of(f, 0.0, y, k))
    found = jax.jacfwd(lambda y: program(0.0, [y], [k])[0])(y)
    np.testing.assert_allclose(found, jax.jacfwd(f, 1)(0.0, y, k), equal_nan=False)


@pytest.mark.parametrize("dtype", [float, complex, np.complex64])
def test_complex_products_from_real_ones(dtype):
    def f(t, y, matrix):
        return matrix @ y + jax.jit(jnp.matmul)(y.conj(), matrix)

    real, imaginary = np.random.default_rng(0).normal(size=(2, 2, 16, 16))
    y, matrix = real + 1j * imaginary
    matrix = (matrix.real if dtype is float else matrix).astype(dtype)
    given = program_of(f, 0.0, y, matrix)
    program = with_real_products(given)
    assert multiplications(given) == 2 * 16**3 < multiplications(program)
    np.testing.assert_allclose(program(0.0, [y], [matrix])[0], matrix @ y + y.conj() @ matrix)


@pytest.mark.long
def test_a_derivative_that_is_known_to_be_zero_meets_no_nan():
    def f(t, y, n):
        squares, hills = [x**2.0 for x in y[:20]], [x ** n[0] for x in y[20:40]]
        gates = [jnp.log(x) > -1 for x in y[40:]]
        return jnp.stack([*squares, *hills, *(gate * jnp.log(y[20]) for gate in gates)])

    y, n = np.repeat([-1.5, 2, 0], 20), np.array([1.5])
    program = vectorised(program_of(f, 0.0, y, n))
    for derivative in (jax.jacfwd, jax.jacrev):
        found = derivative(lambda y, n: program(0.0, [y], [n])[0], (0, 1))(y, n)
        for a, b in zip(found, derivative(f, (1, 2))(0.0, y, n)):
            np.testing.assert_allclose(a, b, equal_nan=False)
