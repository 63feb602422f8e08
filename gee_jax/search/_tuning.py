"""A search from a start: rounds of descent, on true errors if there are problems."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from gee_jax._files import PathLike
from gee_jax._methods.tableau import Tableau
from gee_jax.search._cases import Cases, varied
from gee_jax.search._checkpoint import Checkpoint, identity_of
from gee_jax.search._descent import Manifold, compiled_loss, descend
from gee_jax.search._moves import moves
from gee_jax.search._optimise import FEASIBLE, Landscape, Outcome
from gee_jax.search._polish import Polisher
from gee_jax.search._recipe import Recipe
from gee_jax.search._residuals import (
    Objective,
    Terms,
    error_terms,
    slow_growth_terms,
    stability_terms,
    violations,
)
from gee_jax.search._result import Candidate, NoMethodFound
from gee_jax.search._start import Start
from gee_jax.search._true_errors import TrueErrors

# How much y's error counts in each round. Methods are ranked for `corrected`, and a smaller error
# of y blunts the estimate. The last round adds a candidate for those who use y itself.
_Y_SHARES = (0.15, 0.15, 0.15, 0.15, 1.0)
ROUNDS = len(_Y_SHARES)
# On problems, a round makes this many moves for each of its share of the recipe's `newton_steps`.
_MOVES_PER_STEP = 2
# The descent sees this many cases in all, and at least this many of each problem.
_SEEN_CASES, _FEWEST_CASES = 64, 4
# The result is judged on this share as many other cases.
_UNSEEN_SHARE = 0.5
# Beside true errors, the general objectives only keep the method sound on other problems.
_GENERAL_WEIGHT = 0.003
# Stability is all but a constraint.
_STABILITY_WEIGHT = 10.0
# The bounds on abscissae and coefficients must hold exactly, so a steep penalty starts inside them.
_BOUND_WEIGHT, _BOUND_MARGIN = 100.0, 1e-3


def variations(recipe: Recipe, given: Sequence[Cases]) -> tuple[list[Cases], list[Cases]]:
    """For each problem, the cases that the descent sees, and others to judge its results on."""
    count = max(_SEEN_CASES // max(len(given), 1), _FEWEST_CASES)
    random = np.random.default_rng(recipe.seed)
    seen, unseen = (
        [varied(cases, n, recipe.variation, recipe.goal, random) for cases in given]
        for n in (count, round(_UNSEEN_SHARE * count))
    )
    return seen, unseen


def tuned_methods(
    start: Start,
    problems: Sequence[Cases],
    objective: Objective | None,
    path: PathLike | None,
    progress: bool,
) -> list[Candidate]:
    """The verified methods that have kept the start's stability, last round first."""
    landscape = Landscape(start.recipe, objective)
    rounds = list(_rounds(start, landscape, problems, path, progress))
    candidates: list[Candidate] = []
    for outcome, method in reversed(rounds):
        is_new = method not in [candidate.method for candidate in candidates]
        if method and is_new and start.kept.are_met_by(method):
            candidates.append(Candidate(method, float(outcome.score[0])))
    if not candidates:
        raise NoMethodFound(
            f"none found: no method near {start.method.name} was both verified and as stable. "
            "Try another start or seed, or fewer constraints.",
            float(rounds[-1][0].residual[0]),
        )
    # An objective may be missed, but then any method that meets it is the better one.
    return [each for each in candidates if start.wanted.are_met_by(each.method)] or candidates


def _rounds(
    start: Start,
    landscape: Landscape,
    problems: Sequence[Cases],
    path: PathLike | None,
    progress: bool,
) -> Iterator[tuple[Outcome, Tableau | None]]:
    """The outcome of each round, and its method if that can be verified.

    If there are problems, the start comes first, so that tuning never returns a worse method.
    """
    recipe, space = start.recipe, landscape.space
    x = space.unknowns(start.table)
    # A function has no name that lasts, so its values stand for it.
    values = [landscape.custom(jnp.asarray(x)), x.sum(), *(abs(p.ends).sum() for p in problems)]
    identity = identity_of(recipe, "starts") | {"values": [f"{float(v):.6g}" for v in values]}
    kept, manifold = Checkpoint(path, identity, space.size), Manifold(recipe, space, x)
    x = manifold.approach(x)
    if not (residual := manifold.residual(x)) < FEASIBLE:
        raise NoMethodFound(
            f"none found: no method near {start.method.name} meets the constraints. The best "
            f"residual was {residual:.2e}. Try more stages, another seed, or fewer constraints.",
            residual,
        )
    general = compiled_loss(partial(_general_terms, landscape, bool(problems)))()
    errors = [TrueErrors(start, space, cases) for cases in problems]
    polisher, judged = Polisher(recipe, space), jax.jit(landscape.outcome)
    iterations = -(-recipe.newton_steps // ROUNDS)

    def outcome_at(x: np.ndarray) -> Outcome:
        return Outcome(x[None], np.array([manifold.residual(x)]), np.array([judged(x).score]))

    def is_stable(x: np.ndarray) -> bool:
        return start.kept.are_met_by(space.coefficients(x))

    if problems:
        yield outcome_at(x), polisher.verified(x)
    for index, y_share in enumerate(tqdm(_Y_SHARES, unit=" rounds", disable=not progress)):
        if index not in kept.rounds:
            if problems:
                random = np.random.default_rng([recipe.seed, index])
                count = _MOVES_PER_STEP * iterations
                visited = moves(manifold, general, errors, x, count, y_share, random)
                stable = [(cost, point) for cost, point in visited if is_stable(point)]
                x = min(stable, key=lambda pair: pair[0], default=(np.inf, x))[1]
            else:
                x = descend(manifold, general, x, iterations, least_gain=0)
            kept.add(index, outcome_at(x))
            kept.save()
        x = kept.rounds[index].x[0]
        yield kept.rounds[index], polisher.verified(x)


def _general_terms(landscape: Landscape, has_problems: bool, x: jax.Array) -> Terms:
    """The recipe's own objectives and limits, and the user's objective."""
    recipe, method = landscape.recipe, landscape.space.coefficients(x)
    # This term's square rises with the user's objective, whatever the sign of that is.
    custom = jnp.sqrt(jax.nn.softplus(landscape.custom(x)) * 2)[None]
    terms = [
        error_terms(recipe, method).scaled(_GENERAL_WEIGHT if has_problems else 1),
        stability_terms(recipe, method).scaled(_STABILITY_WEIGHT),
        Terms.bounds(_BOUND_WEIGHT * (violations(recipe, method).values + _BOUND_MARGIN)),
        Terms.plain(custom),
    ]
    if has_problems:
        # True errors reward a method for cancelling its damping, so it ends at this bound.
        terms.append(slow_growth_terms(recipe, method).scaled(_STABILITY_WEIGHT))
    return Terms.joined(terms)
