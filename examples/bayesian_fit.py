"""Sample the rates of an epidemic from noisy counts, with NumPyro."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import gee_jax as gee

DAYS = np.arange(1.0, 31)
TRUE_RATES = np.array([0.8, 0.2])
NOISE = 0.01


def epidemic(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    infections = rates[0] * y[0] * y[1]
    return jnp.array([-infections, infections - rates[1] * y[1]])


def simulate(rates: jax.Array) -> gee.Solution:
    # A wild proposal must neither raise an error nor take long.
    options = {"throw": False, "max_steps": 1000, "steps": gee.LocalTol(1e-5, 1e-6)}
    return gee.solve(epidemic, (0, 30), jnp.array([0.99, 0.01]), rates, save_at=DAYS, **options)


def model(ill: jax.Array) -> None:
    rates = numpyro.sample("rates", dist.LogNormal(-1, 1).expand([2]).to_event())
    sol = simulate(rates)
    numpyro.factor("solved", jnp.where(sol.ok, 0, -jnp.inf))
    numpyro.deterministic("error", abs(sol.errors).max())
    curve = numpyro.deterministic("curve", jnp.where(sol.ok, sol.ys[:, 1], 0))
    numpyro.sample("ill", dist.Normal(curve, NOISE), obs=ill)


def draw(ill: jax.Array, samples: dict) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.plot(*samples["rates"].T, ".", alpha=0.3, label="posterior")
    left.plot(*TRUE_RATES, "r+", markersize=12, label="truth")
    left.set(xlabel="rate of infection", ylabel="rate of recovery")
    right.plot(DAYS, samples["curve"][::20].T, "C0", alpha=0.2)
    right.plot(DAYS, ill, "k.", label="data")
    right.set(xlabel="day", ylabel="share that is ill")
    figure.legend(loc="outside right upper")
    figure.savefig("bayesian_fit.png")


def main() -> jax.Array:
    ill = simulate(TRUE_RATES).corrected[:, 1] + np.random.default_rng(0).normal(0, NOISE, 30)
    chain = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), ill)
    samples = chain.get_samples()
    for name, rate in zip(("infection", "recovery"), samples["rates"].T):
        print(f"{name} {rate.mean():.2f} ± {rate.std():.3f}")
    print("the solver's error is under 1% of the noise:", samples["error"].max() < 0.01 * NOISE)
    draw(ill, samples)
    return samples["rates"].mean(axis=0)


if __name__ == "__main__":
    result = main()
