"""Fit the three rate constants of Robertson's stiff reactions to noisy data, from many starts."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gee_jax as gee

TIMES = np.geomspace(1e-4, 1e4, 33)
TRUE_RATES = np.array([0.04, 3e7, 1e4])
# The size of each species, and the noise in its measurements as a share of that.
SIZES, NOISE = np.array([1, 4e-5, 1]), 0.01


def reactions(t: jax.Array, y: jax.Array, k: jax.Array) -> jax.Array:
    slow, fast = k[0] * y[0] - k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def simulate(logs: jax.Array) -> jax.Array:
    """A start far from the truth may fail. It then gives NaN, and does not stop the others."""
    options = {"steps": gee.LocalTol(1e-5, 1e-5 * SIZES), "save_at": TIMES, "throw": False}
    sol = gee.solve(reactions, (0, 1e4), jnp.eye(3)[0], jnp.exp(logs), method="stiff", **options)
    return sol.ys / SIZES


def draw(data: jax.Array, fitted: jax.Array) -> None:
    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    for i, size in enumerate(SIZES):
        ax.semilogx(TIMES, data[:, i], f"C{i}.")
        ax.semilogx(TIMES, fitted[:, i], f"C{i}", label=f"y[{i}]" + f" / {size:g}" * int(size != 1))
    ax.set(xlabel="t", ylabel="concentration")
    figure.legend(loc="outside right upper")
    figure.savefig("fit_stiff_network.png")


def main(starts: int = 256) -> np.ndarray:
    random = np.random.default_rng(0)
    data = simulate(np.log(TRUE_RATES)) + random.normal(0, NOISE, (len(TIMES), 3))

    def misfits(logs: jax.Array) -> jax.Array:
        return (simulate(logs) - data).ravel() / NOISE

    @jax.jit
    @jax.vmap
    def improve(logs: jax.Array, damping: jax.Array) -> tuple:
        """One step of Levenberg and Marquardt."""
        jacobian, old = jax.jacfwd(misfits)(logs), misfits(logs)
        step = jnp.linalg.solve(jacobian.T @ jacobian + damping * jnp.eye(3), jacobian.T @ old)
        new = misfits(logs - step)
        better = new @ new < old @ old
        cost = jnp.fmin(new @ new, old @ old) / len(old)
        return jnp.where(better, logs - step, logs), damping * jnp.where(better, 0.3, 4), cost

    # Each constant starts up to a thousand times too large or too small.
    logs = np.log(TRUE_RATES * 1000 ** random.uniform(-1, 1, (starts, 3)))
    damping = np.full(starts, 1e3)
    for _ in range(30):
        logs, damping, costs = improve(logs, damping)
    best = int(jnp.nanargmin(costs))
    print(f"{(costs < 1.01 * costs[best]).sum()} of {starts} starts reached the best fit")
    print("fitted", *(f"{k:.3g}" for k in np.exp(logs[best])))
    draw(data, simulate(logs[best]))
    return np.exp(logs[best])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = main()
