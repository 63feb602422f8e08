"""The features that can be mixed, and the choice of mixes."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Mix(NamedTuple):
    """A value for each feature that needs a program of its own."""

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
    transformation: str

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
    "transformation": (
        "eager",
        "jit",
        "vmap",
        "grad",
        "jacfwd",
        "hessian",
        "jit-grad",
        "vmap-grad",
    ),
}
# Each program runs with all of these, since they only change its numbers.
COINCIDENCES = ("apart", "jumps", "outputs")
# The next mix of a cover is the best of this many random ones, after this many random changes.
_CANDIDATES, _CHANGES = 30, 300
# About how many times as long a program takes to compile with each of these.
_SLOWER = {
    "xla": 6,
    "auto": 2,
    "stiff": 1.3,
    "global": 1.6,
    "full": 1.3,
    "singular": 1.3,
    "hessian": 4,
}
_SLOWER |= dict.fromkeys(["grad", "jacfwd", "jit-grad", "vmap-grad"], 2)
# A mix counts as costing this many of the cheapest programs more, which keeps the cover short.
_OVERHEAD = 10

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


def _compile_time(mix: Mix) -> float:
    return math.prod(_SLOWER.get(value, 1) for value in mix) * (1 + (mix.events != "none"))


def pairwise_cover() -> list[Mix]:
    """A short list of mixes that holds every pair, found greedily."""
    random, missing, cover = np.random.default_rng(0), all_pairs(), []

    def gain(mix: Mix) -> float:
        return is_possible(mix) * len(pairs_of(mix) & missing) / (_OVERHEAD + _compile_time(mix))

    for _ in range(len(missing)):
        if not missing:
            break
        seed = dict(min(missing))
        mix = max((random_mix(random)._replace(**seed) for _ in range(_CANDIDATES)), key=gain)
        for number in random.integers(len(VALUES), size=_CHANGES):
            name = Mix._fields[number]
            mix = max(mix, mix._replace(**{name: str(random.choice(VALUES[name]))}), key=gain)
        cover.append(mix)
        missing -= pairs_of(mix)
    return cover
