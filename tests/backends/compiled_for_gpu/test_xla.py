"""XLA's programs for an A100 and an H100: what a step launches and waits for, and what spills."""

import jax
import numpy as np
import pytest

from experiments.gpu.compiling import CARDS, assemble, compile_for, mesh_of
from experiments.gpu.counting import Program, total
from experiments.gpu.sweeps import FEATURES, LARGE_MODELS, large_sweep, sweep
from gee_jax._backends import choice
from gee_jax._backends.xla import compaction
from gee_jax._solver import solve

# The loops over steps, and the most kernels and waits in a step over all of them.
LIMITS = {
    "LocalTol": (1, 4, 1),
    "GlobalTol": (1, 6, 1),
    "FixedStep": (1, 3, 0),
    "Grid": (1, 4, 0),
    "100 saved times": (1, 9, 1),
    "every step saved": (1, 13, 1),
    "dense output": (1, 26, 1),
    "an event": (1, 22, 2),
    "gradient": (3, 25, 3),
    "gradient, 100 saved times": (3, 42, 4),
    "jacfwd": (2, 20, 2),
    "stiff": (1, 22, 1),
    "gradient, stiff": (3, 110, 3),
    "auto": (2, 38, 2),
    "a reset": (1, 68, 5),
    "impulses": (1, 15, 2),
    "a switch": (1, 26, 3),
}
# Bytes, in float64.
SPILLS = {"a reset": 8, "dense output": 96, "gradient, 100 saved times": 96, "auto": 8}
# These compile quickly. For the others, each card gets one precision, but for `--every-gpu`.
SMALL = ("LocalTol", "FixedStep", "Grid")


def pytest_generate_tests(metafunc):
    if "card" in metafunc.fixturenames:
        cases = [
            (feature, dtype, card)
            for feature in FEATURES
            for i, dtype in enumerate([np.float32, np.float64])
            for j, card in enumerate(CARDS)
            if i == j or feature in SMALL or metafunc.config.getoption("every_gpu")
        ]
        metafunc.parametrize(("feature", "dtype", "card"), cases)


def test_the_cost_of_a_step(feature, dtype, card):
    with jax.enable_x64(dtype is np.float64):
        compiled = compile_for(mesh_of(card), sweep(feature), jax.ShapeDtypeStruct((2**20,), dtype))
    loops, (count, kernels, waits) = Program(compiled.hlo).time_loops(), LIMITS[feature]
    assert len(loops) == count
    assert 0 < total(loops).kernels <= kernels and total(loops).waits == waits
    spilled = max(assemble(ptx).spilled for ptx in compiled.ptx)
    assert spilled <= (SPILLS.get(feature, 0) if dtype is np.float64 else 0)


# Diffrax 0.7.2 moves these bytes for each call of f, and a step of ours makes up to 17 calls.
@pytest.mark.parametrize(("name", "most"), [("a neural ODE", 1347), ("a stencil", 305_854)])
def test_the_bytes_that_a_large_model_moves(name, most):
    states = jax.ShapeDtypeStruct(LARGE_MODELS[name][1], np.float32)
    with jax.enable_x64(False):
        program = Program(compile_for(mesh_of("A100"), large_sweep(name), states).hlo)
    (loop,) = program.loops_over_steps()
    assert most / 2 < program.traffic(loop) / 17 <= most


def test_an_eager_sweep_steps_as_cheaply(monkeypatch):
    calls, on_lanes = [], compaction._on_lanes

    def noted(static, *arguments):
        calls.append((static, jax.tree.map(jax.typeof, arguments)))
        return on_lanes(static, *arguments)

    monkeypatch.setattr(choice, "on_one_accelerator", lambda arrays: True)
    monkeypatch.setattr(compaction, "_on_lanes", noted)
    assert sweep("LocalTol", backend="xla")(np.linspace(0, 21, 2**17, dtype=np.float32)).ok.all()
    (static, shapes), *_ = (call for call in calls if call[0][0] is compaction._step_on)
    assert calls[0][0][0] is solve.first_review
    compiled = compile_for(mesh_of("A100"), lambda *x: on_lanes(static, *x), *shapes)
    ((kernels, waits),) = Program(compiled.hlo).time_loops()
    assert kernels <= 4 and waits == 1
