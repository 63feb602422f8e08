"""What `gee-jax search --start` gains on five models, over the best method of the catalogue."""

import re
import sys
import time
from typing import Any

import harness
import jax.numpy as jnp
import numpy as np

from gee_jax.problems import Problem, get_problem
from gee_jax.search import Recipe, find_method
from gee_jax.search._cases import as_given, varied
from gee_jax.search._trials import best_of_catalogue, run_method

GOAL = 1e-6
# The methods are compared on this many variations, from a seed that the search does not use.
CASES, SEED = 32, 4000
STARTS = "gee5,default"


def _duffing(t: Any, y: Any, p: Any) -> Any:
    return jnp.array([y[1], -p[0] * y[0] - p[1] * y[0] ** 3])


def _lotka_volterra(t: Any, y: Any, p: Any) -> Any:
    return jnp.array([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])


def _epidemic(t: Any, y: Any, p: Any) -> Any:
    infections, onsets = p[0] * y[0] * y[2], p[1] * y[1]
    return jnp.array([-infections, infections - onsets, onsets - p[2] * y[2]])


def _rigid_body(t: Any, y: Any, p: Any) -> Any:
    return jnp.array([p[0] * y[1] * y[2], -p[1] * y[0] * y[2], -p[2] * y[0] * y[1]])


MODELS = [
    Problem("Kepler orbit", get_problem("kepler").f, (0, 20), np.array([0.5, 0, 0, 3**0.5]), None),
    Problem("Duffing oscillator", _duffing, (0, 50), np.array([1.0, 0]), (1.0, 0.5)),
    Problem("Lotka-Volterra", _lotka_volterra, (0, 30), np.ones(2), (1.5, 1.0, 3.0, 1.0)),
    Problem("SEIR epidemic", _epidemic, (0, 100), np.array([0.999, 0, 1e-3]), (0.5, 0.2, 0.1)),
    Problem("rigid body", _rigid_body, (0, 50), np.array([0.0, 1, 1]), (1.0, 1.0, 0.51)),
]


def row(problem: Problem, start: str) -> list[str]:
    recipe, began = Recipe(start=start, goal=GOAL), time.process_time()
    result = find_method(recipe, problems=[problem], candidates=6)
    for_ys = min(result.candidates, key=lambda candidate: candidate.y_calls).method
    took, random = time.process_time() - began, np.random.default_rng(SEED)
    unseen = [varied(as_given(problem, GOAL), CASES, recipe.variation, GOAL, random)]
    tuned, (rival, best) = run_method(result.method, unseen, GOAL), best_of_catalogue(unseen, GOAL)
    y_gain = best.y_calls / run_method(for_ys, unseen, GOAL).y_calls
    gains = f"**{best.calls / tuned.calls:.2f}×**", f"{y_gain:.2f}×"
    cells = [problem.name, f"`{start}`", f"{tuned.calls:,.0f}"]
    cells += [f"{best.calls:,.0f} (`{rival.name}`)", *gains]
    cells += [f"{tuned.sharp:.0%} / {best.sharp:.0%}", harness.duration(took)]
    print(*cells, sep=" | ", file=sys.stderr)
    return cells


if __name__ == "__main__":
    options = harness.options(__doc__, only="", starts=STARTS)
    models = [model for model in MODELS if re.search(options.only, model.name)]
    rows = [row(model, start) for model in models for start in options.starts.split(",")]
    head = ["model", "start", "calls of f, tuned", "the catalogue's best", "gain", "for `ys`"]
    text = harness.markdown([*head, "sharp, tuned / catalogue", "processor time"], rows)
    harness.publish("tuning", text, options.write and not options.only)
