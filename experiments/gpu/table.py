"""Rewrites the table of docs/batches.md: what a step costs on an A100, here and in Diffrax."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

from experiments.gpu.compiling import assemble, compile_for, mesh_of
from experiments.gpu.counting import Cost, Program, total
from experiments.gpu.sweeps import FEATURES, TIMES, lorenz, sweep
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


def cell(costs: list[Cost]) -> str:
    return "{} / {}".format(*total(costs))


def peer(feature: str) -> str:
    options = {"dt0": None, "stepsize_controller": diffrax.PIDController(1e-5, 1e-5), "t0": 0.0}
    options |= {"t1": 1.0, "y0": np.float32([1, 0, 0]), "throw": False} | PEERS[feature]

    def solve(rho: Any) -> Any:
        return diffrax.diffeqsolve(diffrax.ODETerm(lorenz), diffrax.Tsit5(), args=rho, **options)

    run = jax.vmap(solve)
    if feature.startswith("gradient"):
        run = jax.grad(lambda rho: (jax.vmap(solve)(rho).ys ** 2).sum())
    return cell(Program(compile_for(mesh_of("A100"), run, SWEEP).hlo).outer_loops())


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
    ours = cell(Program(compile_for(mesh_of("A100"), sweep(feature), SWEEP).hlo).time_loops())
    kernel = [registers(feature, dtype) for dtype in (np.float32, np.float64)]
    return [feature, ours, peer(feature) if feature in PEERS else "", *kernel]


if __name__ == "__main__":
    head = ["sweep", "kernels / waits", "Diffrax's", "one kernel: registers, float32", "float64"]
    text = f"JAX {version('jax')}, Diffrax {version('diffrax')}:\n\n"
    text += table(head, map(row, FEATURES), markdown=True)
    print(text)
    before, after = PAGE.read_text().partition(START)[0], PAGE.read_text().partition(END)[2]
    write_text(PAGE, f"{before}{START}\n{text}\n\n{END}{after}")
