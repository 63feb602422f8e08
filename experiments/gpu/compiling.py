"""Compiles for an NVIDIA GPU that need not be there, with XLA's own compiler and ptxas.

It needs JAX's CUDA plugin and `nvidia-cuda-nvcc`, which `make test-gpu` installs.
"""

import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from gee_jax._backends.kernel.gpu.toolkit import find_in_toolkit

# While XLA dumps its PTX, each warning gets a stack trace, and LLVM starts a process to name its
# frames. A large program has thousands of warnings, so that would take many minutes.
os.environ.setdefault("LLVM_DISABLE_SYMBOLIZATION", "1")


class Card(NamedTuple):
    """A GPU, from NVIDIA's data sheet. `shared` is the KiB of shared memory in each core."""

    major: int
    cores: int
    units: int
    clock_ghz: float
    shared: int
    bandwidth: float
    cache_mib: int
    memory_gib: int


CARDS = {
    "A100": Card(8, 108, 64, 1.41, 164, 1.555e12, 40, 40),
    "H100": Card(9, 132, 128, 1.98, 228, 3.35e12, 50, 80),
}


def _description(name: str) -> str:
    """The card, as the text of XLA's `GpuTargetConfigProto`."""
    card = CARDS[name]
    fields = {
        "core_count": card.cores,
        "fpus_per_core": card.units,
        "clock_rate_ghz": card.clock_ghz,
        "memory_bandwidth": int(card.bandwidth),
        "l2_cache_size": card.cache_mib << 20,
        "device_memory_size": card.memory_gib << 30,
        "shared_memory_per_core": card.shared << 10,
        "shared_memory_per_block_optin": (card.shared - 1) << 10,
        "shared_memory_per_block": 48 << 10,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "cuda_compute_capability": f"{{ major: {card.major} }}",
    }
    listed = " ".join(f"{key}: {value}" for key, value in fields.items())
    return (
        f'gpu_device_info {{ {listed} }} platform_name: "CUDA" device_description_str: "{name}" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
    )


def mesh_of(card: str, count: int = 1) -> jax.sharding.Mesh:
    """Imagined devices, along an axis named "batch"."""
    found = topologies.get_topology_desc(
        platform="cuda", topology=f"1x1x{count}", target_config=_description(card)
    )
    return jax.sharding.Mesh(found.devices, ("batch",))


class Compiled(NamedTuple):
    """The optimised HLO, and the PTX of the kernels that XLA made."""

    hlo: str
    ptx: list[str]


def compile_for(mesh: jax.sharding.Mesh, function: Callable[..., Any], *shapes: Any) -> Compiled:
    """Compile a function of arrays that are split over the mesh. It may hold no host callback."""

    def placed(s: Any) -> jax.ShapeDtypeStruct:
        where = jax.NamedSharding(mesh, jax.P("batch") if s.shape else jax.P())
        return jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=where)

    arguments = jax.tree.map(placed, shapes)
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm|ptx"}
        hlo = jax.jit(function).lower(*arguments).compile(options).as_text()
        modules = [path.read_text() for path in Path(folder).glob("*.ptx")]
    return Compiled(hlo, [ptx for ptx in modules if ".entry" in ptx])


class Usage(NamedTuple):
    """The most that any kernel takes: registers, bytes spilled, and bytes of local memory."""

    registers: int
    spilled: int
    local: int


# A derivative's first kernel is that of a plain solve.
@lru_cache(maxsize=256)
def assemble(ptx: str, architecture: str | None = None) -> Usage:
    """Run ptxas, by default for the architecture that the PTX names."""
    architecture = architecture or re.findall(r"\.target (\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.ptx").write_text(ptx)
        command = [find_in_toolkit("bin/ptxas"), "-v", f"-arch={architecture}", "in.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"ptxas refuses the program for {architecture}:\n{done.stderr}")
    patterns = (r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame")
    return Usage(*(max(map(int, re.findall(p, done.stderr)), default=0) for p in patterns))
