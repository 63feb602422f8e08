"""Files written by released versions, in folders named after their commits."""

import csv
import json

import numpy as np
import pytest

import gee_jax as gee
from gee_jax._cli.main import main
from gee_jax.search import find_method, load_recipe
from tests.helpers import ROOT, decay

DATA = ROOT / "tests/data"


@pytest.fixture(params=["080be52", "f6dbc55"])
def release(request):
    return DATA / request.param


def test_a_tableau_solves(release):
    sol = gee.solve(decay, (0, 1), 1.0, 1.0, method=release / "tableau.json", save_at=[0.5, 1])
    np.testing.assert_allclose(sol.corrected, np.exp([-0.5, -1]), atol=1e-6)


def test_a_stiff_method_solves():
    sol = gee.solve(decay, (0, 1), 1.0, np.array(1.0), method=DATA / "f6dbc55/rosenbrock.json")
    assert sol.stats.jacobians > 0
    np.testing.assert_allclose(sol.corrected, np.exp([-1]), atol=1e-6)


def test_a_recipe_resumes_from_its_checkpoint(release, tmp_path):
    fields, path = json.loads((release / "checkpoint.json").read_text()), tmp_path / "checkpoint"
    path.write_text(json.dumps(fields))
    found = find_method(load_recipe(release / "recipe.toml"), checkpoint=path).method
    np.testing.assert_allclose(found.A, gee.get_method(release / "tableau.json").A, atol=1e-9)


@pytest.mark.parametrize("kind", ["npz", "csv"])
def test_results_keep_their_names_and_meanings(release, kind, tmp_path):
    def read(path):
        if kind == "npz":
            return dict(np.load(path))
        with path.open(encoding="utf-8-sig") as file:
            return {name: np.array(rest) for name, *rest in zip(*csv.reader(file))}

    path = tmp_path / f"results.{kind}"
    rest = f"--method gee6 --quiet --out {path}"
    assert main(f"solve lorenz --sweep rho=0,10 --save 3 --steps 200 {rest}".split()) == 0
    new = read(path)
    for name, old in read(release / path.name).items():
        if name.startswith(("y", "error", "t_")):
            np.testing.assert_allclose(new[name].astype(float), old.astype(float), atol=1e-12)
        else:
            np.testing.assert_array_equal(new[name], old)
