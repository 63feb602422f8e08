"""`GlobalTol` against closed forms, on random families at random tolerances.

It fails if an answer is falsely `ok`, but for unlisted kinks, which may be so once in 20,000.
"""

import re
import sys
from typing import Any

import harness
import numpy as np
from families import HELD_OUT, ORDINARY, SEEDED, TUNED, WITH_JUMPS
from judging import Verdicts, costs, judge, sharpness

import gee_jax as gee

# None of these seeds was used in tuning. The odd one saves only the end.
SEEDS = (3000, 3001)
KINK_RATE = 1 / 20_000
# Costs take sixteen solves of each problem, so they are measured on this many.
COSTED = 500


def gathered(draw: Any, n: int, dtype: Any, method: str) -> Verdicts:
    *arrays, limits = zip(*(judge(draw, n, seed, dtype, method) for seed in SEEDS))
    return Verdicts(*map(np.concatenate, arrays), limit=limits[0])


def cells(found: Verdicts | None) -> list[str]:
    if found is None or not found.ok.any():
        return ["", "", ""]
    largest = f"{found.share[found.ok].max():.2g}"
    if found.limit > 1:
        largest += f" ({np.mean(found.share[found.ok] <= 10):.1%} under 10)"
    false = f"{found.falsely_ok.sum()} of {found.ok.size:,}"
    return [false, largest, f"{found.ok[found.well_conditioned].mean():.1%}"]


def cost_cells(draw: Any, method: str) -> list[str]:
    found = costs(draw, COSTED, SEEDS[0], method)
    median, high = np.quantile(found.of_global, [0.5, 0.99])
    local = "" if draw in SEEDED else f"{np.exp(np.log(found.of_local).mean()):.2f}"
    return [f"{median:.1f} ({high:.1f})", f"{np.median(found.share):.2g}", local]


if __name__ == "__main__":
    options = harness.options(__doc__, method=gee.DEFAULT_METHOD, count=3000, only="")
    rows, false, kinked = [], {False: 0, True: 0}, 0
    for draw in (*TUNED, *ORDINARY, *HELD_OUT):
        if not re.search(options.only, draw.__name__):
            continue
        family = draw(np.random.default_rng(0), 1)
        n = options.count // (3 if family.dense else 1)
        both = [gathered(draw, n, dtype, options.method) for dtype in (np.float64, np.float32)]
        # `ok` speaks of y, and float32 may hold y at rest but not a gradient that is nearly zero.
        counted = both[:1] if family.gradient else both
        false[family.rough] += sum(found.falsely_ok.sum() for found in counted)
        kinked += family.rough * sum(found.ok.size for found in both)
        marks = [" (seed)"] * (draw in SEEDED) + [" (held out)"] * (draw in HELD_OUT)
        name = draw.__name__.replace("_", " ") + "".join(marks)
        cost = ["", "", ""] if family.gradient else cost_cells(draw, options.method)
        rows.append([name, *cells(both[0]), *cost, *cells(both[1])])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    columns = ["falsely `ok`", "largest error / tolerance", "`ok` if well conditioned"]
    head = [
        "family",
        f"float64: {columns[0]}",
        *columns[1:],
        "cost: median (99%)",
        "median error / tolerance",
        "`LocalTol` over plain PI",
        f"float32: {columns[0]}",
        *columns[1:],
    ]
    sharp = [
        [draw.__name__.replace("_", " "), f"{sharpness(draw, 1000, SEEDS[0], options.method):.1%}"]
        for draw in WITH_JUMPS
    ]
    tables = (
        harness.markdown(head, rows),
        harness.markdown(["family", "estimate within 10%"], sharp),
    )
    harness.publish("trust", "\n\n".join(tables), options.write and not options.only)
    sys.exit(int(false[False] > 0 or false[True] > KINK_RATE * kinked))
