import os

import jax
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """LLVM's optimiser doubles the tests' time, so only modules that set OPTIMISED run it."""
    jax.config.update("jax_disable_most_optimizations", not hasattr(request.module, "OPTIMISED"))
    yield
    # Each compiled kernel holds memory mappings, of which a process has a limited number.
    jax.clear_caches()
