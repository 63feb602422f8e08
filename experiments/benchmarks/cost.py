"""What `GlobalTol` costs on ordinary problems, against `LocalTol` tuned in hindsight."""

import sys

import harness
import numpy as np
from families import ORDINARY
from judging import calls_in_hindsight, judge

import gee_jax as gee

# It is even, so sixteen times are saved.
SEED = 3002

if __name__ == "__main__":
    options, rows = harness.options(__doc__, method=gee.DEFAULT_METHOD, count=400), []
    for draw in ORDINARY:
        found = judge(draw, options.count, SEED, method=options.method)
        needed = calls_in_hindsight(draw, options.count, SEED, options.method)
        counted = found.ok & found.well_conditioned & np.isfinite(needed)
        ratios = np.quantile((found.evals / needed)[counted], [0.5, 0.99])
        rows.append(
            [
                draw.__name__.replace("_", " "),
                f"{found.falsely_ok.sum()} of {found.ok.size:,}",
                f"{found.ok[found.well_conditioned].mean():.1%}",
                *(f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios),
                f"{np.median(found.share[counted]):.2g}",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr)
    head = ["family", "falsely `ok`", "`ok` if well conditioned", "cost: median", "99th percentile"]
    harness.publish(
        "cost", harness.markdown([*head, "median error / tolerance"], rows), options.write
    )
