"""Runs the manual's code and its examples, and holds the pages to what they print."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from experiments.manual import reference
from experiments.manual.pages import BLOCK, PAGES, ROOT, agree, run_page

pytestmark = pytest.mark.optimised

EXAMPLES = ROOT / "docs/examples.md"
QUICK_PAGES = ("tutorial", "solving", "migrating", "paper")


@pytest.fixture(autouse=True)
def _as_a_user_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # The cluster recipe must not look for a cluster.
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


def check(text):
    outputs = run_page(text)
    for block, printed, _ in outputs:
        assert printed and agree(block[3], printed), f"shown:\n{block[3]}printed:\n{printed}"
    return outputs


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.stem not in QUICK_PAGES))
        for page in PAGES
        if BLOCK.search(page.read_text()) and page != EXAMPLES
    ],
    ids=lambda page: page.name,
)
def test_pages_show_what_their_code_prints(page):
    check(page.read_text())


@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.parametrize("name", ["glee24", "rk32g1", "gee6"])
def test_the_short_solver_of_how_it_works_computes_what_solve_batch_does(name, backend):
    page, names = (ROOT / "docs/how-it-works.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)

    def f(t, y, k):
        return jnp.array([y[1], jnp.cos(t) - k * jnp.sin(y[0])])

    method, y0, ks = gee.get_method(name), np.array([1.0, 0]), np.linspace(0.5, 3, 5)
    y, error = names["integrate_batch"](method, f, (0.5, 4), y0, ks, 24)
    options = {"method": name, "steps": gee.FixedStep(n=24), "backend": backend}
    sols = gee.solve_batch(f, (0.5, 4), y0, ks, in_axes={"args": 0}, **options)
    assert abs(error).max() > 1e-9
    np.testing.assert_allclose(sols.ys[:, 0], y, rtol=0, atol=1e-13)
    np.testing.assert_allclose(sols.errors[:, 0], error, rtol=0, atol=1e-13)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.long
def test_examples_find_the_truth(script):
    (section,) = [part for part in EXAMPLES.read_text().split("\n## ") if script.name in part]
    ((_, _, names),) = check(section)
    if "TRUE_RATES" in names:
        np.testing.assert_allclose(names["result"], names["TRUE_RATES"], rtol=0.05)
    elif script.stem == "fit_measurements":
        rates, errors = names["result"]
        assert (abs(rates - [1.2, 0.9, 4, 30]) < 3 * errors).all() and (errors < 0.3 * rates).all()
    elif script.stem == "neural_ode":
        assert names["result"] < 1e-3
    elif script.stem == "steady_state_dosing":

        def trough(regimen):
            left = 1 / jnp.expm1(np.array([0.1, 1]) * regimen["interval"])
            return regimen["dose"] / (12 * 0.9) * (left[0] - left[1])

        true = jax.value_and_grad(trough)(names["REGIMEN"])
        np.testing.assert_allclose(*map(jax.tree.leaves, (names["result"], true)), rtol=1e-6)
    else:
        sols, by_delay = names["result"]
        assert sols.ok.all() and (np.diff(by_delay[-5:]) > 0).all()


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("y 1.24 ± 3.4e-05", True),
        ("y 1.28 ± 3e-05", False),
        ("y 1.23 ± 3e-04", False),
        ("x", False),
    ],
)
def test_outputs_may_differ_by_rounding_only(printed, same):
    assert agree("y 1.23 ± 3e-05", printed) == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    assert (ROOT / "docs/reference.md").read_text() == reference.reference(), "Run make manual."


def test_docstrings_give_every_argument():
    items = [getattr(module, name) for module in reference.MODULES for name in module.__all__]
    for item in filter(callable, items):
        sections = reference.entries(inspect.getdoc(item)).values()
        described = {name for section in sections for names, _ in section for name in names}
        assert {p.name for p in reference.parameters(item)} <= described, item


def test_the_citation_is_of_this_release():
    assert f"\nversion: {gee.__version__}\n" in (ROOT / "CITATION.cff").read_text()
