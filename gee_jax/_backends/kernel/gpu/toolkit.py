"""Where the files of NVIDIA's CUDA toolkit lie."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path

from gee_jax._backends.kernel.unsupported import Unsupported


def _roots() -> list[Path]:
    """The packages that JAX's extras install, and then the system's toolkit."""
    spec = find_spec("nvidia")
    packages = (spec and spec.submodule_search_locations) or []
    roots = [Path(folder, name) for folder in packages for name in ("cu13", "cuda_nvcc")]
    named = map(os.environ.get, ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH"))
    roots += [Path(folder) for folder in named if folder]
    if ptxas := shutil.which("ptxas"):
        roots.append(Path(ptxas).resolve().parents[1])
    return [*roots, Path("/usr/local/cuda")]


def find_in_toolkit(name: str) -> Path:
    """A file, given by its path within the toolkit."""
    for root in _roots():
        if (root / name).is_file():
            return root / name
    raise Unsupported(
        f"this solve without CUDA's {name}: install the cuda12 or cuda13 extra, or set CUDA_HOME"
    )
