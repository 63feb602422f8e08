"""Time and peak memory of large Lorenz sweeps, each in a process of its own."""

import resource
import subprocess
import sys
import time

SIZES = [(10**5, 100), (10**6, 100), (10**5, 1000), (10**7, 100)]


def measure(count: int, steps: int) -> None:
    import jax
    import numpy as np

    import gee_jax as gee
    from gee_jax.problems import get_problem

    jax.config.update("jax_enable_x64", True)
    problem, rho = get_problem("lorenz"), np.linspace(0, 21, count)

    def f(t: float, y: jax.Array, rho: float) -> jax.Array:
        return problem.f(t, y, problem.args | {"rho": rho})

    def run() -> tuple[float, int]:
        start, fixed = time.perf_counter(), gee.FixedStep(n=steps)
        sols = gee.solve_batch(
            f, (0, 1), problem.y0, rho, in_axes={"args": 0}, steps=fixed, method="glee35"
        )
        assert np.asarray(sols.ok).all()
        return time.perf_counter() - start, sum(a.nbytes for a in jax.tree.leaves(sols))

    seconds, size = min(run() for _ in range(2 if count > 10**6 else 5))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    memory = (f"{amount / 1e9:.2f} GB" for amount in (size + rho.nbytes, peak))
    print(f"{count:,}", f"{steps:,}", f"{seconds:.2f} s", *memory, sep="|")


if __name__ == "__main__" and len(sys.argv) == 3:
    measure(*map(int, sys.argv[1:]))
elif __name__ == "__main__":
    import harness

    write = harness.options(__doc__).write
    rows = [
        subprocess.check_output([sys.executable, __file__, *map(str, size)], text=True)
        .strip()
        .split("|")
        for size in SIZES
    ]
    head = ["trajectories", "steps", "time", "inputs and outputs", "peak memory"]
    harness.publish("scale", harness.markdown(head, rows), write)
