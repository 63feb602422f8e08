"""Models that are too large for the kernel, which xla_speed.py times."""

import dataclasses
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from workloads import Workload, mlp

GOALS = (1e-4, 1e-7)


def _layers(random: np.random.Generator, *widths: int) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (random.normal(size=(m, n)) * 1.5 / n**0.5, random.normal(size=m) * 0.1)
        for n, m in pairwise(widths)
    ]


def _kuramoto(random: np.random.Generator, size: int) -> Any:
    coupling = random.uniform(0, 2, (size, size)) / size
    frequencies = random.normal(size=size)

    def f(t: Any, phases: Any, strength: Any) -> Any:
        sin, cos = jnp.sin(phases), jnp.cos(phases)
        return frequencies + strength * (cos * (coupling @ sin) - sin * (coupling @ cos))

    return f


def _laplacian(u: Any) -> Any:
    return sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (-1, -2)) - 4 * u


def _fitzhugh_nagumo(t: Any, y: Any, diffusion: Any) -> Any:
    u, v = y
    return jnp.stack([diffusion * _laplacian(u) + u - u**3 / 3 - v, 0.08 * (u + 0.7 - 0.8 * v)])


def _fisher(t: Any, u: Any, growth: Any) -> Any:
    return _laplacian(u) + growth * u * (1 - u)


def _burgers(t: Any, u: Any, viscosity: Any) -> Any:
    k = np.arange(len(u) // 2 + 1) * (2 * np.pi / 200)
    return jnp.fft.irfft(-0.5j * k * jnp.fft.rfft(u * u) - viscosity * k**2 * jnp.fft.rfft(u))


def _gravity(t: Any, y: Any, softening: Any) -> Any:
    x, v = y
    apart = x[None] - x[:, None]
    weights = jax.lax.rsqrt((apart**2).sum(axis=-1) + softening**2) ** 3 / len(x)
    return jnp.stack([v, (weights[..., None] * apart).sum(axis=1)])


def _lindblad(size: int) -> Any:
    """A driven, damped cavity."""
    lower = np.diag(np.sqrt(np.arange(1, size)), 1).astype(complex)
    number, damping = lower.T @ lower, 0.2

    def f(t: Any, rho: Any, drive: Any) -> Any:
        generator = -1j * (0.3 * number + drive * (lower + lower.T)) - damping / 2 * number
        return generator @ rho + rho @ generator.conj().T + damping * lower @ rho @ lower.T

    return f


def large_models() -> list[Workload]:
    """All of them, from one seed."""
    random = np.random.default_rng(0)
    grid = np.arange(64) * (2 * np.pi / 64)
    waves = np.stack([2 * np.sin(grid[:, None] + np.cos(grid)), np.cos(grid[:, None] - grid)])
    spot = np.exp(4 * (np.cos(grid[:, None]) + np.cos(grid) - 2))
    line = np.arange(1024) * (2 * np.pi / 1024)
    bumps = np.sin(5 * line) + 0.5 * np.cos(8 * line)
    bodies = random.normal(size=(2, 64, 3)) * [[[1]], [[0.3]]]
    vacuum = np.diag(np.eye(32, dtype=complex)[0])
    phases, oscillators = random.uniform(0, 2 * np.pi, 200), _kuramoto(random, 200)
    starts, layers = random.normal(size=(256, 4)), _layers(random, 4, 64, 64, 4)

    def sweep(name: str, f: Any, t1: float, y0: Any, *values: Any) -> Workload:
        return Workload(name, f, t1, y0, np.linspace(*values), "args", GOALS)

    neural = Workload("neural ODE, 256", mlp, 3, starts, layers, "y0", GOALS)
    narrow = jax.tree.map(np.float32, {"y0": starts, "args": layers}) | {"goals": GOALS[:1]}
    return [
        neural,
        dataclasses.replace(neural, name="neural ODE, 256, float32", **narrow),
        dataclasses.replace(neural, name="its gradient", gradient=True),
        dataclasses.replace(neural, name="its gradient, float32", gradient=True, **narrow),
        sweep("200 coupled oscillators, 32", oscillators, 10, phases, 0.5, 3, 32),
        sweep("64 × 64 grid, 8", _fisher, 5, spot, 1, 2, 8),
        sweep("two fields on that grid, 8", _fitzhugh_nagumo, 10, waves, 0.1, 0.5, 8),
        sweep("Burgers by FFT, 1,024 points, 16", _burgers, 5, bumps, 0.1, 0.2, 16),
        sweep("64 bodies, 8", _gravity, 2, bodies, 0.1, 0.3, 8),
        sweep("32 × 32 density matrix, 8", _lindblad(32), 5, vacuum, 0.3, 1, 8),
    ]
