"""Rewrites cover.txt: mixes that hold every pair of features, and that compile soon.

python -m experiments.combinations.cover
"""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from experiments.combinations.mixes import VALUES, Mix, all_pairs, is_possible, pairs_of, random_mix
from gee_jax._files import write_text

FILE = Path(__file__).with_suffix(".txt")
# About how many times as long a program takes to compile with each of these.
_SLOWER = {"hessian": 10, "grad": 4, "jacfwd": 3, "xla": 2.5, "auto": 2, "global": 1.8}
_SLOWER |= dict.fromkeys(["stiff", "full", "singular", "doses", "straight", "curved", "local"], 1.3)
# No cover has fewer than 20 mixes. A few more let the slow ones be simple.
_MIXES = 28
# The search anneals over this many changes. Over them, its temperature falls and the price of a
# missing pair rises between these values, in units of the quickest program.
_CHANGES, _TEMPERATURES, _PRICES = 400_000, (4.0, 0.2), (4.0, 100.0)


def stored_cover() -> list[Mix]:
    """The mixes that the tests solve."""
    return [Mix(*line.split()) for line in FILE.read_text().splitlines()]


def compile_time(mix: Mix) -> float:
    """An estimate, over that of the quickest program."""
    return math.prod(_SLOWER.get(value, 1) for value in mix) * (1 + (mix.events != "none"))


def annealed_cover(random: np.random.Generator) -> list[Mix]:
    """Mixes with few missing pairs or none. A change sets one feature, or a missing pair."""
    cover = [random_mix(random) for _ in range(_MIXES)]
    pairs, values = list(map(pairs_of, cover)), [[(k, x)] for k, own in VALUES.items() for x in own]
    counts = Counter(pair for each in pairs for pair in each)
    missing = all_pairs() - counts.keys()
    for temperature, price in np.geomspace(*zip(_TEMPERATURES, _PRICES), _CHANGES):
        place, choices = random.integers(_MIXES), values + sorted(missing)
        new = cover[place]._replace(**dict(choices[random.integers(len(choices))]))
        if new == cover[place] or not is_possible(new):
            continue
        own = pairs_of(new)
        lost = {pair for pair in pairs[place] - own if counts[pair] == 1}
        change = compile_time(new) - compile_time(cover[place])
        if change + price * (len(lost) - len(missing & own)) < random.exponential(temperature):
            counts.subtract(pairs[place])
            counts.update(own)
            cover[place], pairs[place], missing = new, own, (missing | lost) - own
    return cover


def main() -> None:
    cover = sorted(annealed_cover(np.random.default_rng(0)), key=compile_time, reverse=True)
    if missing := all_pairs().difference(*map(pairs_of, cover)):
        raise SystemExit(f"{len(missing)} pairs are missing. Raise _MIXES.")
    write_text(FILE, "".join(" ".join(mix) + "\n" for mix in cover))
    print(f"They compile in the time of {sum(map(compile_time, cover)):.0f} quick programs.")


if __name__ == "__main__":
    main()
