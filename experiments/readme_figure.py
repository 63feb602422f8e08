"""Draw the README's picture: `python experiments/readme_figure.py`."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import gee_jax as gee

jax.config.update("jax_enable_x64", True)
orbit, ts = gee.problems.get_problem("kepler"), np.linspace(0, 40, 600)
sol = gee.solve(orbit.f, (0, 40), orbit.y0, steps=gee.LocalTol(1e-7, 1e-7), save_at=ts)
figure = Figure(figsize=(7, 2.4), dpi=90, layout="constrained")
ax = gee.plot.error(sol, figure.subplots(), exact=orbit.exact(ts))
ax.axhline(1e-7, color="grey", linestyle=":", label="tolerance of each step")
ax.set(title="A Kepler orbit", ylim=(1e-8, None))
ax.legend(loc="lower right", ncols=3, fontsize="small")
figure.savefig(Path(__file__).parents[1] / "docs/figures/estimate.png")
