"""A search from start to end: rounds, ranking, polish and verification."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from tqdm import tqdm

from gee_jax._files import PathLike
from gee_jax._methods.numbers import whole_number
from gee_jax._methods.tableau import Tableau
from gee_jax.problems import Problem
from gee_jax.search._checkpoint import Checkpoint
from gee_jax.search._companion import companion_named
from gee_jax.search._optimise import Landscape, Outcome
from gee_jax.search._polish import Polisher
from gee_jax.search._recipe import VERSION, Recipe
from gee_jax.search._residuals import Objective
from gee_jax.search._result import Candidate, NoMethodFound, SearchResult
from gee_jax.search._rounds import ROUND_SIZE, round_count, run_rounds, search_settings, starts_of
from gee_jax.search._trials import Trials, problems_named

_FEASIBLE = 1e-9
_MOST_POLISHED = 64
# Scores closer than this belong to one method, up to the order of its stages.
_SAME_SCORE = 1e-6


def find_method(
    recipe: Recipe,
    *,
    objective: Objective | None = None,
    checkpoint: PathLike | None = None,
    candidates: int = 5,
    progress: bool = False,
    problems: Sequence[Problem] = (),
) -> SearchResult:
    """Search for the method that `recipe` describes. It computes in float64 whatever JAX's setting.

    Args:
        recipe: What to look for, and how hard.
        objective: A JAX function from `Coefficients` to one number, which is added to the score.
        checkpoint: A file that keeps finished work. A search that finds it there resumes, and
            ends with the same result. The resumed recipe may ask for more starts.
        candidates: How many of the best methods to verify and return, at most.
        progress: Show a progress bar.
        problems: Problems to rank the best methods on, besides those that the recipe names.

    Raises:
        NoMethodFound: No start led to a verified method.
    """
    if not isinstance(recipe, Recipe):
        raise TypeError(f"recipe is {recipe!r:.60}. Give a Recipe, or load_recipe(path).")
    if not (objective is None or callable(objective)):
        raise TypeError(f"objective is {objective!r:.60}. Give a function of the coefficients.")
    candidates = whole_number(candidates, "candidates", 1, _MOST_POLISHED)
    with search_settings():
        # A problem that cannot serve is refused before the long part.
        named = [*problems, *(p for name in recipe.problems for p in problems_named(name))]
        trials, landscape = named and Trials(named, recipe.goal), Landscape(recipe, objective)
        outcome = _run(landscape, checkpoint, progress)
        count = max(candidates, recipe.pick)
        verified = _verified(landscape, outcome)
        best = tuple(itertools.islice(verified, max(count, recipe.finalists * bool(trials))))
        if trials:
            best = _ranked(trials, best)[:count]
    if not best:
        residual = float(np.fmin.reduce(outcome.residual))
        raise NoMethodFound(
            f"none found: no method of order {recipe.order} in {recipe.stages} stages met the "
            f"constraints to 40 digits, from {recipe.starts} starts. The best residual was "
            f"{residual:.2e}. Try more stages, fewer constraints, or more starts and newton_steps.",
            residual,
        )
    if len(best) < recipe.pick:
        raise ValueError(f"pick is {recipe.pick}, but {len(best)} methods were found. Lower it.")
    return SearchResult(
        best[recipe.pick - 1].method, best, int((outcome.residual < _FEASIBLE).sum())
    )


def _ranked(trials: Trials, finalists: Sequence[Candidate]) -> tuple[Candidate, ...]:
    records = [trials.record(each.method) for each in finalists]
    pairs = sorted(zip(records, finalists), key=lambda pair: pair[0].cost)
    return tuple(dataclasses.replace(each, **record._asdict()) for record, each in pairs)


def _run(landscape: Landscape, path: PathLike | None, progress: bool) -> Outcome:
    recipe, first_starts = landscape.recipe, starts_of(landscape, 0)
    # A function has no name that lasts, so its value at one point stands for it.
    fingerprint = f"{float(landscape.custom(jax.numpy.asarray(first_starts[0]))):.9g}"
    identity = recipe.as_dict() | {"starts": len(first_starts), "objective": fingerprint}
    for key in ("name", "pick", "problems", "goal", "finalists"):
        del identity[key]
    kept = Checkpoint(path, identity, landscape.space.size)
    indices = range(round_count(recipe))
    missing = [index for index in indices if index not in kept.rounds]
    done = (len(indices) - len(missing)) * ROUND_SIZE
    total = len(indices) * ROUND_SIZE
    feasible = sum((each.residual < _FEASIBLE).sum() for each in kept.rounds.values())
    try:
        with tqdm(total=total, initial=done, unit=" starts", disable=not progress) as bar:
            for index, outcome in run_rounds(landscape, missing):
                kept.add(index, outcome)
                feasible += (outcome.residual < _FEASIBLE).sum()
                bar.set_postfix(feasible=feasible, refresh=False)
                bar.update(ROUND_SIZE)
    finally:
        kept.save()
    return Outcome(*map(np.concatenate, zip(*(kept.rounds[index] for index in indices))))


def _verified(landscape: Landscape, outcome: Outcome) -> Iterator[Candidate]:
    """The feasible outcomes that pass the exact checker, best first."""
    recipe, polish = landscape.recipe, Polisher(landscape.recipe, landscape.space)
    ranked = [i for i in np.argsort(outcome.score, stable=True) if outcome.residual[i] < _FEASIBLE]
    last_score = -np.inf
    for i in ranked[:_MOST_POLISHED]:
        score = float(outcome.score[i])
        if not score - last_score > _SAME_SCORE * abs(score):
            continue
        coefficients = polish(outcome.x[i])
        if coefficients is not None and (method := _usable(landscape, coefficients)):
            last_score = score
            method.source = {"recipe": {"version": VERSION} | recipe.as_dict(), "seed": recipe.seed}
            if recipe.companion:
                method.source["companion"] = companion_named(recipe.companion).source
            yield Candidate(method, score)


def _usable(landscape: Landscape, coefficients: tuple[np.ndarray, ...]) -> Tableau | None:
    """The tableau, if its claims and bounds hold exactly and the solver can interpolate it."""
    recipe, c = landscape.recipe, coefficients[0].sum(axis=1)
    if recipe.unit_abscissae and not 0 <= c.min() <= c.max() <= 1:
        return None
    if recipe.max_coefficient and max(abs(x).max() for x in coefficients) > recipe.max_coefficient:
        return None
    try:
        method = Tableau(
            *coefficients,
            order=recipe.order,
            gamma=recipe.gamma,
            form="y-ytilde",
            decoupling=recipe.decoupling,
            name=recipe.name,
        )
        return method if method.interpolant.weights.size else None
    except ValueError:
        return None
