"""A search from a start, on the true errors of a model."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gee_jax as gee
from gee_jax.problems import Problem
from gee_jax.search import Candidate, Recipe, SearchResult, find_method, load_recipe

pytestmark = pytest.mark.optimised


def predators(t, y, args):
    return jnp.array([args["a"] * y[0] * (1 - y[1]), y[1] * (y[0] - 1)])


@pytest.mark.long
def test_tuning_makes_y_more_accurate_from_another_start_and_keeps_stability():
    problem = Problem("predators", predators, (0, 10), np.array([1.0, 2.5]), {"a": 2.0})
    recipe = Recipe(start="gee4", goal=1e-6, newton_steps=50)
    # Five rounds and the start, which must be listed even if it comes last.
    result = find_method(recipe, problems=[problem], candidates=6)
    method = min(result.candidates, key=lambda candidate: candidate.y_calls).method
    old, new, A = gee.check_method("gee4"), gee.check_method(method), gee.get_method("gee4").A
    assert new.ok and all(new.decoupled.values()) and new.residual < 1e-20
    assert new.real_interval > 0.98 * old.real_interval and new.evals == old.evals

    y0, args = [1.03, 2.44], {"a": 1.96}
    exact = solve_ivp(predators, (0, 10), y0, args=(args,), rtol=1e-12, atol=1e-12).y[:, -1]
    before, after = (
        gee.solve(predators, (0, 10), np.array(y0), args, method=m, steps=gee.FixedStep(n=200))
        for m in ("gee4", method)
    )
    assert abs(after.ys - exact[None]).max() < abs(before.ys - exact[None]).max() / 2
    assert abs(after.corrected - exact[None]).max() < 0.1 * abs(after.ys - exact[None]).max()
    (start,) = (each for each in result.candidates if abs(each.method.A - A).max() < 1e-9)
    assert result.candidates[0].calls <= start.calls
    assert result.start.calls == pytest.approx(start.calls, rel=0.05) and "\nstart" in str(result)
    # The last line of the table says truly which of the two needs fewer calls.
    is_behind = result.candidates[0].calls > 1.02 * result.catalogue.calls
    assert (f"The catalogue's {result.catalogue.method.name} is better" in str(result)) == is_behind
    assert result.catalogue.method.order > 4


@pytest.mark.long
def test_a_start_gains_a_stage_and_resumes_from_its_checkpoint(tmp_path):
    (tmp_path / "r.toml").write_text('start = "gee2"\nstages = 5\nreal_stability = 3\n')
    recipe, path = load_recipe(tmp_path / "r.toml", newton_steps=100), tmp_path / "kept"
    whole = find_method(recipe, checkpoint=path).method
    assert whole.stages == 5 and gee.check_method(whole).real_interval > 2.9
    fields = json.loads(path.read_text())
    del fields["rounds"]["4"]
    path.write_text(json.dumps(fields))
    assert find_method(recipe, checkpoint=path).method == whole
    assert Recipe(**{k: v for k, v in whole.source["recipe"].items() if k != "version"}) == recipe


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"start": "stiff"}, "explicit"),
        ({"start": "gee7"}, "Did you mean"),
        ({"start": "default", "stages": 3}, "cannot remove"),
        ({"start": "gee3", "order": 4}, "Leave order out"),
        ({"start": "gee3", "variation": 1}, "below 1"),
        ({"start": "gee3", "variation": -1}, "below 1"),
        ({"start": "gee3", "pick": 50}, "at most 5"),
        ({"start": 6}, "name or file"),
        ({}, "order is 0"),
    ],
)
def test_a_start_that_cannot_serve_is_refused(fields, words):
    with pytest.raises(ValueError, match=words):
        find_method(Recipe(**fields))


@pytest.mark.parametrize(
    ("calls", "words"), [(80, "needs 1.25 times"), (101, "is as good"), (150, "gee8 is better")]
)
@pytest.mark.long
def test_the_table_says_which_method_to_use(calls, words):
    found, rival = (
        Candidate(gee.get_method(name), 1.0, n) for name, n in (("gee4", calls), ("gee8", 100))
    )
    assert words in str(SearchResult(found.method, (found,), 1, rival))
