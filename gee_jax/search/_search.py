"""A search from start to end: rounds, ranking, polish and verification."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from gee_jax._files import PathLike
from gee_jax._methods.catalogue import DEFAULT
from gee_jax._methods.numbers import whole_number
from gee_jax.problems import Problem
from gee_jax.search._cases import Cases, as_given, problems_named
from gee_jax.search._checkpoint import Checkpoint, identity_of
from gee_jax.search._companion import companion_named
from gee_jax.search._optimise import FEASIBLE, Landscape, Outcome
from gee_jax.search._polish import Polisher
from gee_jax.search._recipe import VERSION, Recipe
from gee_jax.search._residuals import Objective
from gee_jax.search._result import Candidate, NoMethodFound, SearchResult
from gee_jax.search._rounds import ROUND_SIZE, round_count, run_rounds, search_settings, starts_of
from gee_jax.search._start import Start, start_of
from gee_jax.search._trials import best_of_catalogue, run_method
from gee_jax.search._tuning import ROUNDS, tuned_methods, variations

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
        problems: Problems to tune a start on and to rank methods on, besides the recipe's own.

    Raises:
        NoMethodFound: No start led to a verified method.
    """
    if not isinstance(recipe, Recipe):
        raise TypeError(f"recipe is {recipe!r:.60}. Give a Recipe, or load_recipe(path).")
    if not (objective is None or callable(objective)):
        raise TypeError(f"objective is {objective!r:.60}. Give a function of the coefficients.")
    candidates = whole_number(candidates, "candidates", 1, _MOST_POLISHED)
    with search_settings():
        # What cannot serve is refused before the long part.
        start = start_of(recipe) if recipe.start else None
        named = [*problems, *(p for name in recipe.problems for p in problems_named(name))]
        cases = [as_given(problem, recipe.goal) for problem in named]
        count = max(candidates, recipe.pick)
        if start:
            if recipe.pick > (most := ROUNDS + bool(cases)):
                raise ValueError(
                    f"pick is {recipe.pick}, but tuning gives at most {most} methods. Lower it."
                )
            seen, cases = variations(recipe, cases)
            best = tuned_methods(start, seen, objective, checkpoint, progress)
            feasible = len(best)
        else:
            finalists = max(count, recipe.finalists * bool(cases))
            best, feasible = _from_random_starts(recipe, objective, checkpoint, progress, finalists)
        rival = before = None
        if cases:
            best = _ranked(best, cases, recipe.goal)
            method, record = best_of_catalogue(cases, recipe.goal)
            rival = Candidate(method, math.nan, **record._asdict())
        if cases and start:
            (before,) = _ranked([Candidate(start.method, math.nan)], cases, recipe.goal)
    if len(best) < recipe.pick:
        raise ValueError(f"pick is {recipe.pick}, but {len(best)} methods were found. Lower it.")
    for candidate in best:
        candidate.method.source = _source(recipe, start)
    return SearchResult(best[recipe.pick - 1].method, tuple(best[:count]), feasible, rival, before)


def _source(recipe: Recipe, start: Start | None) -> dict[str, Any]:
    """How a method was found. The start gets its own name, since "default" may change."""
    fields = recipe.as_dict() | ({"start": start.method.name} if recipe.start == DEFAULT else {})  # type: ignore[union-attr]
    source = {"recipe": {"version": VERSION} | fields, "seed": recipe.seed}
    if recipe.companion:
        source["companion"] = companion_named(recipe.companion).source
    elif start and isinstance(start.method.source, dict) and "companion" in start.method.source:
        source["companion"] = start.method.source["companion"]
    return source


def _from_random_starts(
    recipe: Recipe, objective: Objective | None, path: PathLike | None, progress: bool, count: int
) -> tuple[list[Candidate], int]:
    """The best verified methods, and how many starts ended on the constraints."""
    landscape = Landscape(recipe, objective)
    outcome = _run(landscape, path, progress)
    if not (best := list(itertools.islice(_verified(landscape, outcome), count))):
        residual = float(np.fmin.reduce(outcome.residual))
        raise NoMethodFound(
            f"none found: no method of order {recipe.order} in {recipe.stages} stages met the "
            f"constraints to 40 digits, from {recipe.starts} starts. The best residual was "
            f"{residual:.2e}. Try more stages, fewer constraints, or more starts and newton_steps.",
            residual,
        )
    return best, int((outcome.residual < FEASIBLE).sum())


def _ranked(finalists: Sequence[Candidate], cases: Sequence[Cases], goal: float) -> list[Candidate]:
    records = [run_method(each.method, cases, goal) for each in finalists]
    pairs = sorted(zip(records, finalists), key=lambda pair: pair[0].cost)
    return [dataclasses.replace(each, **record._asdict()) for record, each in pairs]


def _run(landscape: Landscape, path: PathLike | None, progress: bool) -> Outcome:
    recipe, first_starts = landscape.recipe, starts_of(landscape, 0)
    # A function has no name that lasts, so its value at one point stands for it.
    fingerprint = f"{float(landscape.custom(jax.numpy.asarray(first_starts[0]))):.9g}"
    identity = identity_of(recipe, "goal", "variation")
    identity |= {"starts": len(first_starts), "objective": fingerprint}
    kept = Checkpoint(path, identity, landscape.space.size)
    indices = range(round_count(recipe))
    missing = [index for index in indices if index not in kept.rounds]
    done = (len(indices) - len(missing)) * ROUND_SIZE
    total = len(indices) * ROUND_SIZE
    feasible = sum((each.residual < FEASIBLE).sum() for each in kept.rounds.values())
    try:
        with tqdm(total=total, initial=done, unit=" starts", disable=not progress) as bar:
            for index, outcome in run_rounds(landscape, missing):
                kept.add(index, outcome)
                feasible += (outcome.residual < FEASIBLE).sum()
                bar.set_postfix(feasible=feasible, refresh=False)
                bar.update(ROUND_SIZE)
    finally:
        kept.save()
    return Outcome(*map(np.concatenate, zip(*(kept.rounds[index] for index in indices))))


def _verified(landscape: Landscape, outcome: Outcome) -> Iterator[Candidate]:
    """The feasible outcomes that pass the exact checker, best first."""
    polisher = Polisher(landscape.recipe, landscape.space)
    ranked = [i for i in np.argsort(outcome.score, stable=True) if outcome.residual[i] < FEASIBLE]
    last_score = -np.inf
    for i in ranked[:_MOST_POLISHED]:
        score = float(outcome.score[i])
        if not score - last_score > _SAME_SCORE * abs(score):
            continue
        if method := polisher.verified(outcome.x[i]):
            last_score = score
            yield Candidate(method, score)
