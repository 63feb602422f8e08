"""Runs the manual's code blocks, page by page, and the examples."""

import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import gee_jax as gee
from gee_jax._cli.main import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: title=(\S+))?\n(.*?)^```", re.S | re.M)


@pytest.fixture(autouse=True)
def _as_a_user_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # The cluster recipe must not look for a cluster.
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_blocks_run(page):
    names = {}
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert language == "sh"
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "gee-jax":
                    assert main(arguments) == 0, line
                else:
                    assert f"{program} {arguments[0]}" in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs/reference.md").read_text()
    modules = (gee, gee.plot, gee.problems, gee.search, gee.strategies)
    names = [name for module in modules for name in module.__all__] + [
        code.name for code in gee.Code
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


def test_fitting_finds_the_rates():
    example = runpy.run_path(str(ROOT / "examples/fit_parameters.py"))
    np.testing.assert_allclose(example["main"](), example["TRUE_RATES"], rtol=0.03)


def test_the_stiff_network_is_fitted():
    example = runpy.run_path(str(ROOT / "examples/fit_stiff_network.py"))
    np.testing.assert_allclose(example["main"](32), example["TRUE_RATES"], rtol=0.05)


def test_the_neural_ode_learns_in_float32():
    with jax.enable_x64(False):
        assert runpy.run_path(str(ROOT / "examples/neural_ode.py"))["main"]() < 1e-2
