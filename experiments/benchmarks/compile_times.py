"""The time that XLA's program for a small sweep takes to trace and compile, beside Diffrax's.

`--card A100` compiles for that GPU, which need not be there. `make gpu-counts` installs what that
needs, and runs it.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import harness
import jax
import jax.numpy as jnp
import numpy as np

import gee_jax as gee

TIMES, Y0 = np.linspace(0, 100, 50, dtype=np.float32), np.float32([0.99, 0, 0.01, 0])
EQUATIONS = 48


def epidemic(t: Any, y: Any, contacts: Any) -> Any:
    susceptible, exposed, infectious, _ = y
    flows = [0, contacts * susceptible * infectious, 0.3 * exposed, 0.1 * infectious, 0]
    return jnp.array([flows[i] - flows[i + 1] for i in range(4)])


def ours(mesh: Any, contacts: Any) -> Any:
    options = {"steps": gee.LocalTol(1e-5, 1e-5), "save_at": TIMES, "in_axes": {"args": 0}}
    options |= {"backend": "xla", "mesh": mesh}
    return gee.solve_batch(epidemic, (0, 100), Y0, contacts, **options).corrected


@jax.vmap
def peer(contacts: Any) -> Any:
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(epidemic), diffrax.Tsit5(), 0.0, 100.0, None, Y0, contacts),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
        saveat=diffrax.SaveAt(ts=TIMES),
        max_steps=256,
        throw=False,
    ).ys


def in_arrays(t: Any, y: Any, k: Any) -> Any:
    rates = k * y * jnp.roll(y, 7) / (1 + y)
    return jnp.roll(rates, 1) + jnp.roll(rates, 5) - 2 * rates


def in_scalars(t: Any, y: Any, k: Any) -> Any:
    rates = [k[i] * y[i] * y[i - 7] / (1 + y[i]) for i in range(EQUATIONS)]
    return jnp.stack([rates[i - 1] + rates[i - 5] - 2 * rates[i] for i in range(EQUATIONS)])


def stiff(f: Any) -> Callable[[Any], Any]:
    return lambda y: gee.solve(f, (0, 1), y, y, method="stiff", backend="xla", throw=False).ys


def gradient(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return jax.grad(lambda contacts: (solve(contacts) ** 2).sum())


def seconds(function: Callable[[Any], Any], shape: jax.ShapeDtypeStruct) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(function).lower(shape).compile()
    return time.perf_counter() - start


def row(name: str, shape: jax.ShapeDtypeStruct, *functions: Any) -> list[str]:
    mine, other = (seconds(function, shape) for function in functions)
    return [name, f"{mine:.1f} s", f"{other:.1f} s", f"**{mine / other:.1f}**"]


if __name__ == "__main__":
    options, mesh = harness.options(__doc__, card=""), harness.one_cpu()
    jax.config.update("jax_enable_x64", False)
    if options.card:
        from experiments.gpu.compiling import mesh_of

        mesh = mesh_of(options.card)
    where = mesh and jax.NamedSharding(mesh, jax.P())
    sweep = jax.ShapeDtypeStruct((2**16,), np.float32, sharding=where)
    seconds(jnp.cumsum, sweep)  # The compiler itself takes time to start.
    solve = partial(ours, mesh)
    rows = [
        row("a sweep, against Diffrax", sweep, solve, peer),
        row("its gradient, against Diffrax", sweep, gradient(solve), gradient(peer)),
    ]
    if not options.card:
        name = f"{EQUATIONS} scalar equations, stiff, against their array form"
        rows.append(
            row(name, sweep.update(shape=(EQUATIONS,)), *map(stiff, (in_scalars, in_arrays)))
        )
    head = [f"compiling for {f'an {options.card}' if options.card else 'this machine'}"]
    text = harness.markdown([*head, "ours", "the other", "ratio"], rows)
    harness.publish(f"compiling {options.card}".strip(), text, options.write)
