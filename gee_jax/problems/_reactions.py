"""Networks of reactions under the law of mass action."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from gee_jax.problems._problem import Problem, problem


def network(
    name: str,
    t1: float,
    start: Mapping[str, float],
    reactions: Sequence[tuple[str, float]],
    source: str,
) -> Problem:
    """Reactions such as "A + A -> B", with rate constants k1, k2, ... The species are `start`'s."""
    sides = [[side.replace("+", " ").split() for side in text.split("->")] for text, _ in reactions]

    def f(t: Any, y: Any, args: Any) -> Any:
        amounts = dict(zip(start, y))
        terms: dict[str, list[Any]] = {species: [] for species in start}
        for i, (used, made) in enumerate(sides, 1):
            rate = math.prod((amounts[species] for species in used), start=args[f"k{i}"])
            change = Counter(made)
            change.subtract(used)
            for species, count in change.items():
                terms[species] += [rate if count == 1 else count * rate] if count else []
        return jnp.array([sum(rest, first) for first, *rest in terms.values()])

    constants = {f"k{i}": float(k) for i, (_, k) in enumerate(reactions, 1)}
    return problem(name, f, t1, list(start.values()), constants, source=source)


def amounts(species: str, **present: float) -> dict[str, float]:
    """The species in order, all absent but for those named."""
    return dict.fromkeys(species.split(), 0.0) | present
