"""Fit the rates of a predator-prey model to noisy data, with Optax."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import gee_jax as gee

TIMES = np.linspace(0, 5, 40)
TRUE_RATES = np.array([1.5, 1.0, 3.0, 1.0])


def predator_prey(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    a, b, c, d = rates
    return jnp.array([y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)])


def simulate(rates: jax.Array) -> gee.Solution:
    steps = gee.LocalTol(1e-5, 1e-5)
    return gee.solve(
        predator_prey, (0, 5), jnp.ones(2), rates, method="gee4", steps=steps, save_at=TIMES
    )


def draw(data: jax.Array, fitted: jax.Array) -> None:
    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    for i, name in enumerate(("prey", "predators")):
        ax.plot(TIMES, data[:, i], f"C{i}.", label=f"{name}, data")
        ax.plot(TIMES, fitted[:, i], f"C{i}", label=f"{name}, fit")
    ax.set(xlabel="t", ylabel="population")
    figure.legend(loc="outside right upper")
    figure.savefig("fit_parameters.png")


def main() -> jax.Array:
    data = simulate(TRUE_RATES).corrected + np.random.default_rng(0).normal(0, 0.02, (40, 2))
    estimate = gee.grad_with_error(simulate, lambda ys: jnp.mean((ys - data) ** 2))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 500))

    @jax.jit
    def update(rates: jax.Array, state: optax.OptState) -> tuple:
        found = estimate(rates)
        change, state = optimiser.update(found.grad + found.grad_error, state)
        return rates + change, state, found

    rates = jnp.array([1.3, 1.2, 2.7, 0.8])
    state = optimiser.init(rates)
    for step in range(500):
        rates, state, found = update(rates, state)
        if step == 0:
            size, error = jnp.linalg.norm(found.grad), jnp.linalg.norm(found.grad_error)
            print(f"at the start: loss {found.value:.3f}, gradient {size:.2f} ± {error:.1e}")
    print("fitted", *(f"{k:.2f}" for k in rates), "true", *TRUE_RATES)
    draw(data, simulate(rates).ys)
    return rates


if __name__ == "__main__":
    result = main()
