"""What the benchmarks share: the devices, timing, and the manual's tables.

Importing it turns on float64 and shows each CPU core as a device, which the peer needs to use all.
"""

import argparse
import platform
import re
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from gee_jax._backends.kernel.target import host
from gee_jax._cores import usable_cores
from gee_jax._files import write_text
from gee_jax._text import table

CORES = usable_cores()
DOCS = Path(__file__).parents[2] / "docs"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)
jax.config.update("jax_enable_compilation_cache", False)


def options(description: str | None, **defaults: Any) -> argparse.Namespace:
    """Parse `--write`, and one option for each default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", default=default, type=type(default))
    return parser.parse_args()


def seconds(run: Callable[[], Any]) -> float:
    """The time of one call, with its results blocked on."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def best_times(runs: Sequence[Callable[[], Any]], budget: float = 1.0) -> list[float]:
    """Each function's least time. They take turns, so that the machine's noise falls on all."""
    times = [[seconds(run) for run in runs]]
    while len(times) < 3 or (np.sum(times) < budget * len(runs) and len(times) < 500):
        times.append([seconds(run) for run in runs])
    return np.min(times, axis=0).tolist()


def first_call(run: Callable[[], Any]) -> float:
    """The time to trace and compile: what the first call takes beyond the second."""
    return seconds(run) - seconds(run)


def on_devices(share: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
    """`share` on each device, along an axis named "batch"."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    return jax.shard_map(share, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def as_a_user_has_it(array: np.ndarray) -> Any:
    """On a CPU, the array on one device: `solve_batch` then runs as it does with no flag set."""
    return jax.device_put(array, jax.devices()[0] if jax.default_backend() == "cpu" else None)


def one_cpu() -> Mesh | None:
    """On a CPU, a mesh of the one device that JAX shows with no flag set."""
    return Mesh(np.array(jax.devices()[:1]), ("batch",)) if jax.default_backend() == "cpu" else None


def hardware() -> str:
    """The machine and the versions."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    machine = f"{model[1] if model else platform.processor()}, {CORES} cores"
    machine += f", vectors of {8 * host().vector_bytes} bits"
    if jax.default_backend() != "cpu":
        machine = f"{jax.local_device_count()} × {jax.devices()[0].device_kind} ({machine})"
    names = ("JAX", "llvmlite", "Diffrax", "SciPy")
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    return f"{machine}; Python {platform.python_version()}, {versions}"


def markdown(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A table."""
    return table(head, rows, markdown=True)


def duration(value: float) -> str:
    """Seconds, in a unit that suits them."""
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"


def publish(name: str, text: str, write: bool) -> None:
    """Print the results, and with `write` replace the manual's for this kind of device."""
    text = f"{hardware()}:\n\n{text}"
    print(text, flush=True)
    if not write:
        return
    page, end = DOCS / "benchmarks.md", f"<!-- end of {name} -->"
    mark = f"<!-- {name}: {jax.default_backend()} -->"
    before, found, after = page.read_text().partition(mark)
    if not found:
        before, _, after = before.partition(end)
        after = end + after
    write_text(page, f"{before}{mark}\n{text}\n\n{after[after.index('<!--') :]}")
