"""Small sweeps on the XLA back end, beside the release 080be52, which had no other back end.

Each version runs in a process of its own, and they take turns. The release is read from git.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np

RELEASE, GOAL, ROUNDS = "080be52", 1e-6, 2
HERE = Path(__file__).parent


def times_at_goal(source: Path) -> dict[str, float]:
    """For the version in a folder, each sweep's time at the true error `GOAL`."""
    command = [sys.executable, str(HERE / "small_sweeps_worker.py")]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
    logs = {name: np.log(sorted(runs)).T for name, runs in json.loads(output).items()}
    return {name: float(np.exp(np.interp(np.log(GOAL), *log))) for name, log in logs.items()}


if __name__ == "__main__":
    options, checkout = harness.options(__doc__), HERE.parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=checkout)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rounds = [[times_at_goal(x) for x in (checkout, Path(folder))] for _ in range(ROUNDS)]
    best = {name: [min(x[name] for x in each) for each in zip(*rounds)] for name in rounds[0][0]}
    rows = [
        [name, harness.duration(now), harness.duration(then), f"**{then / now:.2f}×**"]
        for name, (now, then) in best.items()
    ]
    mean = np.exp(np.mean([np.log(then / now) for now, then in best.values()]))
    text = harness.markdown(["work", "now", RELEASE, "speed-up"], rows)
    harness.publish("small sweeps", f"{text}\n\nThe geometric mean is {mean:.2f}.", options.write)
