"""One model whose solution is known in closed form, whichever of its features are turned on.

It runs in the time s since the start. A complex amount x decays and turns, and is fed by doses,
infusions and the kicks of events, which all add up. Two neurons v charge, fire and are reset. With
a singular mass matrix, sinh(z) equals the real part of x plus the rate of infusion.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

SPAN = 2.0
SAVED = (0.0, 0.5, 1.0, 1.25, SPAN)
# The first neuron ends an "ending" solve when it passes this level for the third time.
ENDING_LEVEL, ENDING_COUNT = 0.5, 3
# The timer's function jumps across zero once in this time.
TIMER_PERIOD = 0.75
_MOST_FIRINGS = 3


class Parameters(NamedTuple):
    """The numbers of one problem.

    Attributes:
        rates: The decay and the turning of x.
        drives: What the neurons charge towards. They fire at 1.
        kick: What x gains when a neuron fires, or the timer rings.
        first_ring: When the timer first rings.
        doses, dose_times: The impulses, which are not sorted.
        flows, starts, ends: The rate of each infusion, and the times between which it runs.
    """

    rates: Any
    drives: Any
    kick: Any
    first_ring: Any
    doses: Any
    dose_times: Any
    flows: Any
    starts: Any
    ends: Any


def draw(random: np.random.Generator, coincidence: str) -> Parameters:
    """Random numbers, with times that lie "apart", on each other ("jumps"), or on the "outputs"."""

    def near(*values: float, width: float = 0.02) -> np.ndarray:
        return np.array(values) + random.uniform(-width, width, len(values))

    periods, ring = near(0.72, 0.795, width=0.012), near(0.3)[0]
    dose_times, starts, ends = near(1.1, 0.2, 0.6), near(0.1, 0.9), near(0.4, 1.9)
    if coincidence == "jumps":
        periods, ring = np.full(2, 0.75), 0.75
        dose_times, starts, ends = [0.75, 0.375, 0.75], [0.375, 0.75], [0.75, 1.5]
    elif coincidence == "outputs":
        dose_times, starts, ends = [SPAN, 0.0, 0.5], [0.0, 1.0], [0.5, SPAN]
    values = Parameters(
        rates=near(0.7, 2.0, width=0.5),
        drives=-1 / np.expm1(-periods),
        kick=near(0.3, width=0.2)[0],
        first_ring=ring,
        doses=near(1.0, -0.5, 0.7, width=0.3),
        dose_times=dose_times,
        flows=near(1.5, -0.8, width=0.3),
        starts=starts,
        ends=ends,
    )
    return Parameters(*map(np.asarray, values))


def infusion(switches: str, s: Any, p: Parameters) -> Any:
    """The rate of infusion, written with levels that are "straight" or "curved" in time."""
    if switches == "none":
        return 0 * s
    clock = (lambda x: x) if switches == "straight" else (lambda x: x * (1 + x))
    runs = (clock(s) >= clock(p.starts)) & (clock(s) < clock(p.ends))
    return jnp.where(runs, p.flows, 0).sum()


def end_time(events: str, p: Parameters) -> Any:
    """The time at which the solve ends."""
    if events != "ending":
        return jnp.asarray(SPAN)
    rise = -jnp.log1p(-ENDING_LEVEL / p.drives[0])
    return (ENDING_COUNT - 1) * -jnp.log1p(-1 / p.drives[0]) + rise


def exact(events: str, impulses: str, switches: str, s: Any, p: Parameters) -> tuple[Any, Any, Any]:
    """x, v and z at one time, after all jumps at that time."""
    rate = -p.rates[0] + 1j * p.rates[1]

    def since(times: Any) -> Any:
        return jnp.where(s >= times, jnp.exp(rate * (s - times)), 0)

    def infused(times: Any) -> Any:
        return jnp.where(s >= times, jnp.expm1(rate * (s - times)) / rate, 0)

    x, charging, counts = jnp.exp(rate * s), s, np.arange(_MOST_FIRINGS)
    if impulses != "none":
        x += (p.doses * since(p.dose_times)).sum()
    if switches != "none":
        x += (p.flows * (infused(p.starts) - infused(p.ends))).sum()
    if events == "timer":
        x += p.kick * since(p.first_ring + TIMER_PERIOD * counts).sum()
    elif events != "none":
        periods = -jnp.log1p(-1 / p.drives)
        x += p.kick * since(jnp.outer(periods, counts + 1)).sum()
        charging = s - periods * jnp.floor(s / periods)
    return x, p.drives * -jnp.expm1(-charging), jnp.arcsinh(x.real + infusion(switches, s, p))
