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


@pytest.fixture(autouse=True)
def _on_the_cpu_if_marked(request):
    """With a GPU as the default device, the tests of the CPU's own machinery stay on the CPU."""
    if jax.default_backend() == "cpu" or not request.node.get_closest_marker("cpu"):
        yield
        return
    with jax.default_device("cpu"):
        yield
