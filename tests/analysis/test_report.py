"""The checker, on the paper's methods and misprints, and on ours."""

import json
from fractions import Fraction

import numpy as np
import pytest

import gee_jax as gee
from gee_jax.search import Recipe, load_recipe
from tests.helpers import ROOT, oscillator


@pytest.mark.parametrize(
    ("name", "order", "stages", "diagonal", "interval"),
    [
        ("glee23", 2, 3, {"BU"}, 1.20),
        ("glee23b", 2, 3, {"BU"}, 0.86),
        ("glee24", 2, 4, {"BU", "BAU"}, 1.10),
        ("glee35", 3, 5, {"BU"}, 3.36),
        ("rk32g1", 3, 8, {"BU", "BAU", "BcU"}, 2.51),
        ("exrk2a", 2, 6, {"BU", "BAU", "BcU"}, 2.00),
    ],
)
def test_published_methods(name, order, stages, diagonal, interval):
    report = gee.check_method(name)
    assert report.ok and report.gamma_holds
    assert (report.order, report.corrected_order, report.stages) == (order, order + 1, stages)
    assert {key for key, holds in report.decoupled.items() if holds} == diagonal
    assert report.real_interval == pytest.approx(interval, abs=0.01)


@pytest.mark.parametrize(
    ("order", "evals", "interval"), [(2, 4, 1.9), (3, 5, 2), (4, 6, 2), (5, 11, 2), (6, 13, 3.4)]
)
def test_our_methods(order, evals, interval):
    method = gee.get_method(f"gee{order}")
    report = gee.check_method(method)
    assert (report.order, report.corrected_order) == (order, order + 1)
    assert all(report.decoupled.values()) and not report.blind_spots
    assert report.evals <= evals and report.real_interval >= interval and report.residual < 1e-30
    assert all(0 <= c <= 1 for c in method.exact.A.sum(axis=1))
    stored = {key: value for key, value in method.source["recipe"].items() if key != "version"}
    assert Recipe(**stored) == load_recipe(ROOT / "search" / f"gee{order}.toml")


def test_glee23g_as_printed_is_first_order(tmp_path):
    fields = json.loads((ROOT / "methods/glee23g.json").read_text())
    assert fields["A"][2] == ["1/4", "1/4", "0"] and gee.check_method("glee23g").gamma == Fraction(
        1, 2
    )
    fields["A"][2] = ["4/9", "2/9", "0"]
    (tmp_path / "printed.json").write_text(json.dumps(fields))
    report = gee.check_method(tmp_path / "printed.json")
    assert report.order == 1 and not report.ok


def test_glee35_is_not_what_the_paper_says():
    A, U, B = gee.get_method("glee35").coefficients("y-ytilde")
    np.testing.assert_allclose(B @ A @ U, [[0.304, 0.196], [0.163, 0.337]], atol=1e-3)
    report = gee.check_method("glee35")
    assert 1e-35 < report.residual < 1e-25
    assert report.abscissae[0] == pytest.approx(-0.09, abs=0.01)


def test_blind_spots_of_rk32g1():
    assert set(gee.check_method("rk32g1").blind_spots) == {"f'''(f,f,f)", "f'f''(f,f)"}


def test_stability_order_and_imaginary_interval_of_two_copies_of_kutta():
    """Both eigenvalues are 1 + z + z²/2 + z³/6, which is stable up to √3 on the imaginary axis."""
    report = gee.check_method("rk32g1")
    assert report.imaginary_interval == pytest.approx(3**0.5, abs=1e-3)
    assert report.stability_order == 8


@pytest.mark.parametrize("name", ["gee6", "gee4"])
def test_the_periods_of_a_method_are_those_of_a_real_solve(name):
    periods = np.round(gee.check_method(name).periods * np.array([0.1, 10]))
    ts, start = 2 * np.pi * periods, np.array([1.0, 0])
    options = {"method": name, "steps": gee.LocalTol(1.6e-6, 1.6e-6), "max_steps": 10**7}
    sol = gee.solve(oscillator, (0, ts[1]), start, 1.0, save_at=ts, throw=False, **options)
    true, misfit = (abs(start[None] - x).max(axis=1) for x in (sol.ys, sol.corrected))
    assert ((true < 0.1) & (misfit < 0.5 * true)).tolist() == [True, False]
