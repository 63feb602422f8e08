"""Record the results of all cases in a folder, or compare two such folders.

To check a change, record once with the earlier revision's `gee_jax` first on PYTHONPATH, and once
with the new one. Counts and statuses must be equal, and numbers equal to rounding.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import gee_jax as gee
from experiments.behaviour.cases import CASES

# Errors are differences of numbers near 1, so their rounding is absolute.
ROUNDINGS = 1000


def record(folder: Path, backends: list[str], names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gee.SolveWarning)
    folder.mkdir(parents=True, exist_ok=True)
    for backend in backends:
        for name in names:
            leaves = jax.tree.leaves_with_path(CASES[name](backend))
            # The fields of the interpolant are private, so only their order counts.
            arrays = {
                f"{number} {jax.tree_util.keystr(path).partition('.dense')[0]}": leaf
                for number, (path, leaf) in enumerate(leaves)
            }
            np.savez(folder / f"{name} on {backend}.npz", **arrays)
            jax.clear_caches()


def agree(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    room = ROUNDINGS * np.finfo(old.dtype).eps
    return np.allclose(old, new, rtol=room, atol=room, equal_nan=True)


def compare(before: Path, after: Path) -> bool:
    files, identical, different = sorted(before.glob("*.npz")), 0, 0
    for file in files:
        old, new = np.load(file), np.load(after / file.name)
        changed = [key for key in old if key not in new or not agree(old[key], new[key])]
        for key in changed:
            print(f"{file.stem}, {key}: {old[key].ravel()[:8]} became", new.get(key, None))
        different += bool(changed)
        identical += not changed and all(old[key].tobytes() == new[key].tobytes() for key in old)
    print(f"Of {len(files)} results, {different} differ, and {identical} are equal to the bit.")
    return bool(files) and not different


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to record")
    parser.add_argument(
        "--against", type=Path, help="an earlier record: compare, and solve nothing"
    )
    parser.add_argument("--backends", nargs="+", default=["kernel", "xla"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES, metavar="CASE")
    options = parser.parse_args()
    if options.against:
        sys.exit(not compare(options.against, options.folder))
    record(options.folder, options.backends, options.cases)
