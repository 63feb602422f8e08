"""Fit a drug's uptake and removal to a CSV of measurements, with standard errors."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import gee_jax as gee

# least_squares works with changes of about 1e-8, which float32 cannot resolve.
jax.config.update("jax_enable_x64", True)

NAMES = ("uptake", "capacity", "half_level", "volume")
DOSE = 400.0


def drug(t: jax.Array, y: jax.Array, rates: jax.Array) -> jax.Array:
    """The amount in the gut, and the level in the blood, from which an enzyme removes it."""
    (gut, level), (uptake, capacity, half_level, volume) = y, rates
    removal = capacity * level / (half_level + level)
    return jnp.array([-uptake * gut, uptake * gut / volume - removal])


def simulate(rates: jax.Array, hours: pd.Series | np.ndarray) -> gee.Solution:
    y0, steps = np.array([DOSE, 0]), gee.GlobalTol(1e-6, 1e-6)
    return gee.solve(drug, (0, hours.max()), y0, rates, steps=steps, save_at=hours)


def draw(data: pd.DataFrame, rates: np.ndarray, noise: float) -> None:
    curve = simulate(rates, np.linspace(0, data["hour"].max(), 300)).to_dataframe()
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    top.plot(data["hour"], data["level"], ".", label="measured")
    top.plot(curve["t"], curve["y[1]"], label="fitted")
    top.set(ylabel="level in mg/l")
    bottom.axhline(noise, color="C0", linestyle=":", label="noise")
    bottom.semilogy(curve["t"], curve["error[1]"].abs(), "C2", label="the solver's error")
    bottom.set(xlabel="hours after the dose", ylabel="size in mg/l", ylim=(1e-11, 10))
    figure.legend(loc="outside right upper")
    figure.savefig("fit_measurements.png")


def main() -> tuple[np.ndarray, np.ndarray]:
    data = pd.read_csv(Path(__file__).with_name("measurements.csv"), comment="#")

    # Fitting the logarithms keeps the parameters positive.
    def misfits(logs: jax.Array) -> jax.Array:
        return simulate(jnp.exp(logs), data["hour"]).ys[:, 1] - data["level"].to_numpy()

    guess = np.log([0.5, 2, 8, 20])
    fit = least_squares(jax.jit(misfits), guess, jax.jit(jax.jacfwd(misfits)))
    rates, noise = np.exp(fit.x), np.sqrt(2 * fit.cost / (len(data) - len(NAMES)))
    errors = rates * noise * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    for name, rate, error in zip(NAMES, rates, errors):
        print(f"{name} {rate:.2f} ± {error:.2f}")
    largest = abs(simulate(rates, data["hour"]).errors[:, 1]).max()
    print(
        f"noise {noise:.2f}; the solver's error is under a thousandth of it:", largest < noise / 1e3
    )
    draw(data, rates, noise)
    return rates, errors


if __name__ == "__main__":
    result = main()
