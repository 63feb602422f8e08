import dataclasses
import json
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import RK45

import gee_jax as gee
from gee_jax.search import Recipe, _checkpoint, find_method, load_recipe
from gee_jax.search._optimise import Outcome
from tests.helpers import decay

pytestmark = pytest.mark.optimised

SMALL = {"starts": 128, "adam_steps": 100, "newton_steps": 100}


@pytest.mark.long
def test_a_search_that_stopped_resumes_to_the_same_verified_method(tmp_path):
    recipe, path = Recipe(order=3, stages=5, seed=4, **SMALL | {"starts": 256}), tmp_path / "kept"
    whole = find_method(recipe, checkpoint=path, candidates=2)
    fields = json.loads(path.read_text())
    del fields["rounds"]["1"]
    path.write_text(json.dumps(fields))
    resumed = find_method(recipe, checkpoint=path, candidates=2)
    assert [c.score for c in resumed.candidates] == [c.score for c in whole.candidates]
    assert (resumed.method.exact.A == whole.method.exact.A).all()
    report = gee.check_method(whole.method)
    assert all(report.decoupled.values()) and report.residual < 1e-30 and report.real_interval > 2
    with pytest.raises(ValueError, match="another search: there seed is 4"):
        find_method(dataclasses.replace(recipe, seed=5), checkpoint=path)


@pytest.mark.long
def test_constraints_and_a_custom_objective():
    recipe = Recipe(
        order=2,
        stages=4,
        gamma="1/2",
        decoupling="BU",
        frozen={"A[1,0]": "1/3"},
        max_coefficient=3,
        stability_order=6,
        spectrum=[-0.5 + 0.5j],
        **SMALL,
    )
    method = find_method(recipe, objective=lambda m: 100 * (m.A[2].sum() - 0.7) ** 2).method
    assert method.exact.gamma == Fraction(1, 2) and method.exact.A[1, 0] == Fraction(1, 3)
    assert max(abs(x).max() for x in method.coefficients("y-ytilde")) <= 3
    assert method.c[2] == pytest.approx(0.7, abs=0.05)
    assert gee.check_method(method).stability_order >= 6
    sol = gee.solve(decay, (0, 1), 1.0, 1.0, method=method, steps=gee.GlobalTol(1e-5, 1e-5))
    assert sol.ys[0] == pytest.approx(np.exp(-1), abs=1.4e-5)


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.long
def test_a_published_companion(frozen):
    recipe = Recipe(
        order=4, stages=9, companion="dormand_prince5", freeze_companion=frozen, starts=128
    )
    method = find_method(dataclasses.replace(recipe, adam_steps=0, newton_steps=60)).method
    assert gee.check_method(method).corrected_order == 5
    weights = method.coefficients("y-ytilde")[2][1, :6]
    assert np.allclose(weights, RK45.B, rtol=0, atol=1e-14) == frozen


@pytest.mark.long
def test_finalists_are_ranked_by_their_runs(tmp_path):
    (tmp_path / "m.py").write_text("y0, t_span = [1.0], (0, 2)\ndef f(t, y): return -y * y")
    recipe = Recipe(order=2, stages=4, problems=[f"{tmp_path}/m.py"], goal=1e-8, **SMALL)
    found = find_method(dataclasses.replace(recipe, finalists=3), candidates=3).candidates
    costs = [each.calls * (2 - each.sharp) for each in found]
    assert len(costs) == 3 and costs == sorted(costs)
    # That many calls do reach the goal, and a quarter of them do not.
    tolerances = np.geomspace(1e-10, 1e-3, 57)
    options = {"steps": gee.LocalTol(tolerances, tolerances), "in_axes": {"steps": 0}}
    sols = gee.solve_batch(lambda t, y, _: -y * y, (0, 2), 1.0, method=found[0].method, **options)
    errors, calls = abs(np.ravel(sols.corrected) - 1 / 3), np.asarray(sols.stats.evals)
    assert errors[calls > 1.5 * found[0].calls].max() < 1e-8
    assert np.median(errors[calls < found[0].calls / 2]) > 1e-8


def test_all_writes_of_a_checkpoint_are_linear_in_its_size(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(_checkpoint, "write_text", lambda path, text: sizes.append(len(text)))
    kept = _checkpoint.Checkpoint(tmp_path / "kept", {}, 1)
    for index in range(1000):
        kept.add(index, Outcome(np.zeros((1, 1)), np.zeros(1), np.zeros(1)))
    kept.save()
    assert sum(sizes) < 12 * sizes[-1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sead = 1", "Did you mean 'seed'"),
        ("gamma = 1/3", "Ratios need quotes"),
        ("gamma = 1", "gamma is 1"),
        ("sharpness = 1e999999999", "exponent"),
        ("starts = 10_000_000", "starts is 10000000"),
        ('frozen = {"A[0,1]" = 1}', "below the diagonal"),
        ('decoupling = "ful"', "Did you mean 'full'"),
        ("version = 2", "Upgrade"),
        ('companion = "verner"', "Did you mean 'verner9'"),
        ('companion = "verner9"', "give order = 8"),
        ("goal = 1e-20", "goal is 1e-20"),
    ],
)
def test_a_bad_recipe_is_refused(line, words, tmp_path):
    (tmp_path / "r.toml").write_text(f"order = 3\nstages = 5\n{line}\n")
    with pytest.raises(ValueError, match=words):
        load_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": "gee-jax search checkpoint", "version": 1, "search": {}}']
)
def test_a_damaged_checkpoint_is_refused_and_kept(text, tmp_path):
    (tmp_path / "kept").write_text(text)
    with pytest.raises(ValueError, match="no whole search checkpoint"):
        find_method(Recipe(order=2, stages=4), checkpoint=tmp_path / "kept")
    assert (tmp_path / "kept").read_text() == text
