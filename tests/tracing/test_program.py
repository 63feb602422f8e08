"""What is read from the operations of f."""

import jax
import jax.numpy as jnp
import pytest

from gee_jax._tracing.program import Program

# Each has whether it reads the time, may kink, and may be undefined.
FUNCTIONS = {
    "autonomous": (lambda t, y, k: -k * y, False, False, False),
    "the time itself": (lambda t, y, k: t, True, False, False),
    "forced": (lambda t, y, k: jnp.sin(t) - y, True, False, False),
    "switched": (lambda t, y, k: jnp.where(t < 1, y, k), True, True, False),
    "a root of the rate": (lambda t, y, k: jnp.sqrt(abs(k)) * y, False, False, False),
    "a root of the state": (lambda t, y, k: jnp.sqrt(k * y), False, True, True),
    "in a loop": (
        lambda t, y, k: jax.lax.fori_loop(0, 2, lambda _, x: x * t, y),
        True,
        True,
        False,
    ),
}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: jax.jit(jax.checkpoint(f))])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_call_around_f_changes_nothing(name, wrap):
    f, *expected = FUNCTIONS[name]
    program = Program(jax.make_jaxpr(lambda *x: [wrap(f)(*x)])(0.0, 1.0, 2.0), [0], object())
    assert [program.reads_time, program.may_kink, program.may_be_undefined] == expected
