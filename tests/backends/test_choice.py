import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, decay

pytestmark = pytest.mark.cpu

QUICK = {"method": CHEAP, "steps": gee.FixedStep(n=20), "throw": False}
SAME = np.eye(400)
BEYOND = {
    "operation fft": (lambda t, y, _: -jnp.fft.ifft(jnp.fft.fft(y)).real, 4),
    "pure_callback": (lambda t, y, _: jax.pure_callback(np.negative, y, y), 4),
    "state of 2,000 components": (lambda t, y, _: -y, 2000),
    "large matrix product": (lambda t, y, _: -(SAME @ y), 400),
    "dtype float16": (lambda t, y, _: -y + (0 * y).astype(jnp.float16).astype(y.dtype), 4),
    "tan on complex": (lambda t, y, _: -y + jnp.tan(jax.lax.complex(0 * y, 0 * y)).real, 4),
}


def uses_kernel(function, *arguments):
    return "gee_jax_kernel" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("cause", BEYOND)
def test_auto_falls_back_where_the_kernel_refuses(cause):
    f, size = BEYOND[cause]

    def run(y0, backend="auto"):
        return gee.solve(f, (0, 1), y0, backend=backend, **QUICK).corrected

    assert not uses_kernel(run, np.ones(size))
    np.testing.assert_allclose(run(np.ones(size)), np.exp(-1), rtol=1e-6)
    with pytest.raises(ValueError, match=f'{cause}.*backend="auto"'):
        run(np.ones(size), "kernel")


@pytest.mark.parametrize(
    ("backend", "expected"), [("auto", True), ("kernel", True), ("xla", False)]
)
def test_the_backend_reaches_derivatives_and_batches(backend, expected):
    def total(y0):
        return gee.solve_batch(decay, (0, 1), y0, 1.0, backend=backend, **QUICK).ys.sum()

    assert uses_kernel(jax.vmap(jax.grad(total)), np.ones((2, 5, 64))) == expected


def test_a_derivative_that_the_kernel_cannot_do_runs_on_xla():
    @jax.custom_vjp
    def rate(k):
        return k

    rate.defvjp(lambda k: (k, None), lambda _, g: (jnp.fft.fft(g[None]).real[0],))

    def end(k, backend):
        return gee.solve(lambda t, y, k: -rate(k) * y, (0, 1), 1.0, k, backend=backend, **QUICK).ys[
            0
        ]

    assert jax.grad(end)(1.0, "auto") == pytest.approx(-np.exp(-1), rel=1e-4)
    with pytest.raises(ValueError, match="fft"):
        jax.grad(end)(1.0, "kernel")


def test_an_exported_program_holds_no_call_of_ours():
    def exported(backend):
        run = jax.jit(
            lambda k: gee.solve(decay, (0, 1), 1.0, k, backend=backend, **QUICK).corrected
        )
        return jax.export.export(run)(1.0)

    assert "custom_call" not in exported("auto").mlir_module()
    np.testing.assert_allclose(exported("auto").call(2.0), np.exp(-2), rtol=1e-4)
    with pytest.raises(ValueError, match="jax.export"):
        exported("kernel")


def test_an_unknown_backend_is_named():
    with pytest.raises(ValueError, match="backend is 'kernal'. Did you mean 'kernel'"):
        gee.solve(decay, (0, 1), 1.0, 1.0, backend="kernal")
