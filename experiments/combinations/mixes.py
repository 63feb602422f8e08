"""The features that can be mixed."""

from itertools import combinations
from typing import NamedTuple

import numpy as np


class Mix(NamedTuple):
    """A value for each feature that needs a program of its own.

    The last three are transformations, and each is applied to the result of the one before.
    """

    method: str
    control: str
    output: str
    events: str
    impulses: str
    switches: str
    mass: str
    direction: str
    precision: str
    state: str
    inputs: str
    backend: str
    derivative: str
    batching: str
    staging: str

    @property
    def crosses_switches(self) -> bool:
        """Whether there are switches that the steps do not land on."""
        return self.control in ("fixed", "grid") and self.switches != "none"


VALUES = {
    "method": ("default", "stiff", "auto"),
    "control": ("local", "global", "fixed", "grid"),
    "output": ("end", "times", "steps", "dense"),
    "events": ("none", "list", "vector", "timer", "ending"),
    "impulses": ("none", "doses"),
    "switches": ("none", "straight", "curved"),
    "mass": ("none", "full", "singular"),
    "direction": ("forward", "backward"),
    "precision": ("float64", "float32"),
    "state": ("array", "pytree", "complex"),
    "inputs": ("list", "numpy", "jax"),
    "backend": ("kernel", "xla"),
    "derivative": ("none", "grad", "jacfwd", "hessian"),
    "batching": ("single", "vmap"),
    "staging": ("eager", "jit"),
}
# Each program runs with all of these, since they only change its numbers.
COINCIDENCES = ("apart", "jumps", "outputs")

Pair = tuple[tuple[str, str], tuple[str, str]]


def is_possible(mix: Mix) -> bool:
    """Whether the manual says that a mix is solved."""
    explicit_with_mass = mix.method == "default" and mix.mass != "none"
    return not explicit_with_mass and not (mix.crosses_switches and mix.mass == "singular")


def random_mix(random: np.random.Generator) -> Mix:
    """Any possible mix. Over half of all mixes are possible."""
    drawn = (Mix(*(str(random.choice(x)) for x in VALUES.values())) for _ in range(1000))
    return next(filter(is_possible, drawn))


def pairs_of(mix: Mix) -> set[Pair]:
    """The pairs of values in a mix."""
    return set(combinations(mix._asdict().items(), 2))


def all_pairs() -> set[Pair]:
    """Every pair of values that a possible mix can hold."""
    values = [(name, value) for name, own in VALUES.items() for value in own]
    pairs = {(a, b) for a, b in combinations(values, 2) if a[0] != b[0]}
    return pairs - {(("method", "default"), ("mass", mass)) for mass in ("full", "singular")}
