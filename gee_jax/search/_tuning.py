"""A search from a start: rounds of descent, each on the steps of the last round's method."""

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
from gee_jax.search._descent import Manifold, compiled_loss, descend, distance_from, summed
from gee_jax.search._optimise import FEASIBLE, Landscape, Outcome
from gee_jax.search._polish import Polisher
from gee_jax.search._recipe import Recipe
from gee_jax.search._residuals import Objective, Terms, error_terms, stability_terms, violations
from gee_jax.search._result import Candidate, NoMethodFound
from gee_jax.search._start import Start
from gee_jax.search._true_errors import TrueErrors

# The steps change with the method, so they are chosen anew in each of five rounds. A long move fits
# the accidents of one round's steps, so each round has this weight on the distance that it moves.
_MOVE_WEIGHTS = (0.01, 0.04, 0.1, 0.2, 0.4)
ROUNDS = len(_MOVE_WEIGHTS)
# The descent sees this many cases in all, and at least this many of each problem.
_SEEN_CASES, _FEWEST_CASES = 32, 4
# The result is judged on this share as many other cases.
_UNSEEN_SHARE = 0.5
# Beside true errors, the general objectives only keep the method sound on other problems.
_GENERAL_WEIGHT = 0.05
# Stability is all but a constraint.
_STABILITY_WEIGHT = 10.0
# The true errors start near 1 and are dear to differentiate, so a gain below this is not pursued.
_LEAST_GAIN = 1e-4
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
    errors = [TrueErrors(space, float(recipe.gamma), cases, recipe.goal) for cases in problems]
    polisher = Polisher(recipe, space)
    method = polisher.verified(x) if problems else None
    iterations = -(-recipe.newton_steps // ROUNDS)
    least_gain = _LEAST_GAIN if problems else 0
    judged = jax.jit(landscape.outcome)

    def outcome_at(x: np.ndarray) -> Outcome:
        return Outcome(x[None], np.array([manifold.residual(x)]), np.array([judged(x).score]))

    if problems:
        yield outcome_at(x), method
    for index, move_weight in enumerate(tqdm(_MOVE_WEIGHTS, unit=" rounds", disable=not progress)):
        if index not in kept.rounds:
            # The start chooses the steps if the method at x cannot.
            steering = method if method and method.embedded is not None else start.method
            losses = [each.loss(steering, x).scaled(len(errors) ** -0.5) for each in errors]
            if problems:
                losses.append(distance_from(x).scaled(move_weight))
            x = descend(manifold, summed([general, *losses]), x, iterations, least_gain)
            kept.add(index, outcome_at(x))
            kept.save()
        x = kept.rounds[index].x[0]
        method = polisher.verified(x)
        yield kept.rounds[index], method


def _general_terms(landscape: Landscape, has_problems: bool, x: jax.Array) -> Terms:
    """The recipe's own objectives and limits, and the user's objective."""
    recipe, method = landscape.recipe, landscape.space.coefficients(x)
    # This term's square rises with the user's objective, whatever the sign of that is.
    custom = jnp.sqrt(jax.nn.softplus(landscape.custom(x)) * 2)[None]
    return Terms.joined(
        [
            error_terms(recipe, method).scaled(_GENERAL_WEIGHT if has_problems else 1),
            stability_terms(recipe, method).scaled(_STABILITY_WEIGHT),
            Terms.bounds(_BOUND_WEIGHT * (violations(recipe, method).values + _BOUND_MARGIN)),
            Terms.plain(custom),
        ]
    )
