"""Train an Equinox network, as a neural ODE, to turn points in the plane by a quarter circle."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import gee_jax as gee


def flow(network: eqx.Module, starts: jax.Array, **options: object) -> gee.Solution:
    options |= {"method": "gee3", "steps": gee.LocalTol(1e-3, 1e-3), "throw": True}
    return gee.solve_batch(lambda t, y, network: network(y), (0, 1), starts, network, **options)


def draw(paths: jax.Array, targets: jax.Array) -> None:
    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    ax.plot(*paths.T, color="0.7")
    ax.plot(*paths[:, 0].T, "o", label="start")
    ax.plot(*targets.T, "x", label="target")
    ax.set(xlabel="y[0]", ylabel="y[1]", aspect="equal")
    figure.legend(loc="outside right upper")
    figure.savefig("neural_ode.png")


def main() -> float:
    starts = jnp.array(np.random.default_rng(0).uniform(-1, 1, (64, 2)))
    targets = jnp.stack([-starts[:, 1], starts[:, 0]], axis=1)
    network = eqx.nn.MLP(2, 2, width_size=32, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 300))

    @eqx.filter_value_and_grad
    def loss(network: eqx.Module) -> jax.Array:
        return jnp.mean((flow(network, starts).corrected[:, -1] - targets) ** 2)

    @eqx.filter_jit
    def update(network: eqx.Module, state: optax.OptState) -> tuple:
        value, gradient = loss(network)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for step in range(301):
        network, state, value = update(network, state)
        if step % 150 == 0:
            print(f"step {step}: loss {value:.4f}")
    draw(flow(network, starts[:16], save_at=np.linspace(0, 1, 30)).ys, targets[:16])
    return float(value)


if __name__ == "__main__":
    result = main()
