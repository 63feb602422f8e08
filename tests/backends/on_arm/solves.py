"""The solves that run on both processors. As a script, it saves the kernel's answers to some."""

import os
import platform
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np

import gee_jax as gee

# A prime, so that the last vector is partly idle.
RATES = np.linspace(0.5, 2, 37)
ELEMENTARY = (jnp.exp, jnp.log, jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.log1p, jnp.cbrt)


def over_rates(f, y0, rates, backend, **options):
    options = {"method": "gee2", "steps": gee.FixedStep(n=np.array(50))} | options
    sols = gee.solve_batch(f, (0, 1), y0, rates, in_axes={"args": 0}, backend=backend, **options)
    return jnp.where(sols.ok[:, None, None], sols.corrected, jnp.nan)


def pendulum(t, y, rate):
    return jnp.array([y[1], -rate * jnp.sin(y[0])])


def sweep(backend):
    options = {"method": "gee3", "steps": gee.GlobalTol(1e-6, 1e-6), "save_at": [0.3, 1]}
    return over_rates(pendulum, np.array([1.0, 0]), RATES, backend, **options)


def elementary(backend, dtype=np.float64, **options):
    def f(t, y, rate):
        x = rate + y[0] ** 2
        return jnp.array([*(g(x) for g in ELEMENTARY), x**rate, jax.lax.erf(x)]) / 16

    options["max_steps"] = 2 * 10**9
    return over_rates(f, np.zeros(10, dtype), RATES.astype(dtype), backend, **options)


def float32(backend):
    return elementary(backend, np.float32)


def stiff(backend):
    def f(t, y, rate):
        return jnp.array([-rate * y[0], 1e6 * (y[0] ** 2 - y[1])])

    options = {"method": "stiff", "steps": gee.LocalTol(1e-6, 1e-6)}
    return over_rates(f, np.ones(2), RATES, backend, **options)


def gradient(backend):
    return jax.grad(lambda r: over_rates(pendulum, np.array([1.0, 0]), r, backend).sum())(RATES)


def after_ctrl_c(backend):
    """A solve that follows one which would have taken days."""
    first = elementary(backend).block_until_ready()
    if backend == "xla":
        return first
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        elementary(backend, steps=gee.FixedStep(n=np.array(2 * 10**9)))
    except KeyboardInterrupt:
        return elementary(backend)
    raise AssertionError("the solve was not interrupted")


if __name__ == "__main__":
    assert platform.machine() == "aarch64"
    jax.config.update("jax_enable_x64", True)
    np.savez(sys.argv[1], **{name: globals()[name]("kernel") for name in sys.argv[2:]})
