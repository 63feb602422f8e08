"""Train a small neural ODE to turn points in the plane by a quarter circle."""

import jax
import jax.numpy as jnp
import optax

import gee_jax as gee

Weights = dict[str, jax.Array]


def network(t: jax.Array, y: jax.Array, weights: Weights) -> jax.Array:
    return weights["out"] @ jnp.tanh(weights["in"] @ y + weights["bias"])


def main() -> float:
    keys = jax.random.split(jax.random.key(0), 3)
    starts = jax.random.normal(keys[0], (64, 2))
    targets = jnp.stack([-starts[:, 1], starts[:, 0]], axis=1)
    weights = {
        "in": 0.3 * jax.random.normal(keys[1], (32, 2)),
        "bias": jnp.zeros(32),
        "out": 0.1 * jax.random.normal(keys[2], (2, 32)),
    }
    optimiser = optax.adam(0.02)

    def loss(weights: Weights) -> tuple[jax.Array, jax.Array]:
        steps = gee.LocalTol(1e-3, 1e-3)
        sols = gee.solve_batch(
            network, (0, 1), starts, weights, method="gee3", steps=steps, throw=True
        )
        return jnp.mean((sols.corrected[:, -1] - targets) ** 2), abs(sols.errors).max()

    @jax.jit
    def update(weights: Weights, state: optax.OptState) -> tuple:
        (value, error), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state, value, error

    state = optimiser.init(weights)
    for step in range(201):
        weights, state, value, error = update(weights, state)
        if step % 50 == 0:
            print(f"loss {value:.5f}, largest error of the solver {error:.0e}")
    return float(value)


if __name__ == "__main__":
    main()
