"""A drug taken twice a day by 4,096 patients who differ, and who are not quite punctual."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gee_jax as gee

DOSES, INTERVAL, DOSE = 20, 12.0, 100.0
TIMES = np.linspace(0, DOSES * INTERVAL, 49)[1:]
TOO_HIGH = 9.0


def body(t: jax.Array, y: jax.Array, patient: dict) -> jax.Array:
    """The amounts in the gut, the blood and the tissue. The liver clears it, up to a limit."""
    level = y[1] / patient["volume"]
    taken_up, stored = patient["uptake"] * y[0], 0.3 * y[1] - 0.2 * y[2]
    cleared = patient["capacity"] * level / (5 + level)
    return jnp.array([-taken_up, taken_up - stored - cleared, stored])


def swallow(t: jax.Array, y: jax.Array, patient: dict, i: jax.Array) -> jax.Array:
    return y.at[0].add(patient["dose"])


def population(count: int) -> tuple[dict, np.ndarray]:
    """Each patient's parameters, and the hours of their doses."""
    random = np.random.default_rng(0)
    typical = {"uptake": 1.0, "volume": 12.0, "capacity": 20.0}
    patients = {name: x * random.lognormal(0, 0.25, count) for name, x in typical.items()}
    hours = INTERVAL * np.arange(DOSES) + random.uniform(0, 2, (count, DOSES))
    return patients | {"dose": np.full(count, DOSE)}, hours


def simulate(patients: dict, hours: np.ndarray, **options: object) -> gee.Solution:
    return gee.solve_batch(
        body,
        (0, TIMES[-1]),
        np.zeros(3),
        patients,
        in_axes={"args": 0, "impulses": 0},
        impulses=gee.Impulses(hours, swallow),
        **{"save_at": TIMES} | options,
    )


def draw(patients: dict, hours: np.ndarray) -> None:
    ts = np.linspace(0, TIMES[-1], 481)
    levels = simulate(patients, hours, save_at=ts).ys[..., 1] / patients["volume"][:, None]
    low, median, high = np.percentile(levels, [5, 50, 95], axis=0)
    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    ax.fill_between(ts, low, high, alpha=0.3, label="90% of patients")
    ax.plot(ts, median, label="median")
    ax.axhline(TOO_HIGH, color="C3", linestyle=":", label="safe level")
    ax.set(xlabel="hours", ylabel="level in the blood")
    figure.legend(loc="outside right upper")
    figure.savefig("population_dosing.png")


def main(count: int = 4096) -> tuple[gee.Solution, jax.Array]:
    patients, hours = population(count)
    alarm = gee.Event(lambda t, y, patient: y[1] / patient["volume"] - TOO_HIGH, 1, terminal=False)
    sols = simulate(patients, hours, event=alarm, steps=gee.GlobalTol(1e-5, 1e-5))
    print(f"{sols.ok.sum()} solved; {(sols.crossings.count > 0).sum()} passed the safe level")

    def last_level(hours: jax.Array) -> jax.Array:
        return (simulate(patients, hours).ys[:, -1, 1] / patients["volume"]).mean()

    by_delay = jax.grad(last_level)(hours).sum(axis=0)
    print(f"the last dose an hour later raises the mean final level by {by_delay[-1]:.3f}")
    draw(patients, hours)
    return sols, by_delay


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = main()
