"""XLA's programs for an A100 and an H100: what a step launches and waits for, and what spills."""

import jax
import numpy as np
import pytest

from experiments.gpu.compiling import CARDS, assemble, compile_for, mesh_of
from experiments.gpu.counting import Cost, Program, total
from experiments.gpu.sweeps import FEATURES, sweep
from gee_jax._backends.xla import batch, compaction
from gee_jax._solver import forward

# The most kernels and waits in a step, over all of its loops.
LIMITS = {}


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("feature", FEATURES)
def test_the_cost_of_a_step(feature, dtype, card):
    with jax.enable_x64(dtype is np.float64):
        compiled = compile_for(mesh_of(card), sweep(feature), jax.ShapeDtypeStruct((2**20,), dtype))
    loops = Program(compiled.hlo).time_loops()
    print("RESULT", feature, dtype.__name__, card, [tuple(x) for x in loops], max(assemble(ptx).spilled for ptx in compiled.ptx), len(compiled.ptx), flush=True)
