"""Rewrites the table of docs/batches.md: what a step costs on an A100, here and in Diffrax."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

from experiments.gpu.compiling import assemble, compile_for, mesh_of
from experiments.gpu.counting import RIGHT_SIDE, Instruction, Program, total
from experiments.gpu.sweeps import FEATURES, LARGE_MODELS, TIMES, large_sweep, lorenz, sweep
from gee_jax._backends.kernel.gpu import launch
from gee_jax._files import write_text
from gee_jax._text import table

PAGE = Path(__file__).parents[2] / "docs/batches.md"
START, END = "<!-- counts -->", "<!-- end of counts -->"
SWEEP = jax.ShapeDtypeStruct((2**20,), np.float32)
SAVING = {"saveat": diffrax.SaveAt(ts=TIMES.astype(np.float32))}
PEERS: dict[str, dict[str, Any]] = {
    "LocalTol": {},
    "FixedStep": {"stepsize_controller": diffrax.ConstantStepSize(), "dt0": 0.01},
    "100 saved times": SAVING,
    "every step saved": {"saveat": diffrax.SaveAt(steps=True), "max_steps": 64},
    "dense output": {"saveat": diffrax.SaveAt(dense=True), "max_steps": 64},
    "an event": {"event": diffrax.Event(lambda t, y, args, **_: y[2] - 20)},
    # The default limit of 4,096 steps would need more checkpoints than the card holds.
    "gradient": {"max_steps": 256},
    "gradient, 100 saved times": SAVING | {"max_steps": 256},
}


# The calls of f in a step of each method, and the further ones in a test for growth.
OUR_CALLS, PEER_CALLS, GROWTH_CALLS = 14, 6, 3


def cells(program: Program, loops: list[Instruction], calls: int | None) -> tuple[str, str]:
    """A step's kernels and waits; and its bytes, also for each call of f."""
    moved = sum(program.traffic(loop, calls or 1) for loop in loops)
    counts = "{} / {}".format(*total(list(map(program.cost, loops))))
    return counts, f"{moved:,.0f}" + (f" ({moved / calls:,.0f})" if calls else "")


def inputs_of(feature: str) -> jax.ShapeDtypeStruct:
    return (
        jax.ShapeDtypeStruct(LARGE_MODELS[feature][1], np.float32)
        if feature in LARGE_MODELS
        else SWEEP
    )


def peer(feature: str) -> tuple[str, str]:
    options = {"dt0": None, "stepsize_controller": diffrax.PIDController(1e-5, 1e-5), "t0": 0.0}
    options |= {"t1": 1.0, "y0": np.float32([1, 0, 0]), "throw": False} | PEERS.get(feature, {})
    f, swept = (LARGE_MODELS[feature][0], "y0") if feature in LARGE_MODELS else (lorenz, "args")
    term = diffrax.ODETerm(jax.named_scope(RIGHT_SIDE)(f))
    solve = jax.vmap(lambda x: diffrax.diffeqsolve(term, diffrax.Tsit5(), **options | {swept: x}))
    run = jax.grad(lambda x: (solve(x).ys ** 2).sum()) if feature.startswith("gradient") else solve
    program = Program(compile_for(mesh_of("A100"), run, inputs_of(feature)).hlo)
    return cells(program, program.outer_loops(), PEER_CALLS)


def registers(feature: str, dtype: Any) -> str:
    """The most that a launch of the kernel takes."""
    found, real = [], launch.ptx_of
    launch.ptx_of = lambda text: found.append(real(text)) or found[-1]
    with jax.enable_x64(dtype is np.float64):
        shape = jax.ShapeDtypeStruct(SWEEP.shape, dtype)
        compile_for(mesh_of("A100"), sweep(feature, backend="kernel"), shape)
    launch.ptx_of = real
    spilled, count = max((u.spilled, u.registers) for u in (assemble(p, "sm_80") for p in {*found}))
    return f"{count}, and spills {spilled} B" if spilled else str(count)


def row(feature: str) -> list[str]:
    run = large_sweep(feature) if feature in LARGE_MODELS else sweep(feature)
    program = Program(compile_for(mesh_of("A100"), run, inputs_of(feature)).hlo)
    has_peer = feature in PEERS | LARGE_MODELS
    tests_growth = not feature.startswith(("FixedStep", "gradient"))
    calls = OUR_CALLS + GROWTH_CALLS * tests_growth if has_peer else None
    ours = cells(program, program.loops_over_steps(), calls)
    theirs = peer(feature) if has_peer else ("", "")
    kernel = [
        "" if feature in LARGE_MODELS else registers(feature, x) for x in (np.float32, np.float64)
    ]
    return [feature, ours[0], theirs[0], ours[1], theirs[1], *kernel]


if __name__ == "__main__":
    head = ["sweep", "kernels / waits", "Diffrax's", "bytes (for each call)", "Diffrax's"]
    head += ["one kernel: registers, float32", "float64"]
    text = f"JAX {version('jax')}, Diffrax {version('diffrax')}:\n\n"
    text += table(head, map(row, FEATURES | LARGE_MODELS), markdown=True)
    print(text)
    before, after = PAGE.read_text().partition(START)[0], PAGE.read_text().partition(END)[2]
    write_text(PAGE, f"{before}{START}\n{text}\n\n{END}{after}")
