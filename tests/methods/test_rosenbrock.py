"""The files of stiff methods, and the checks on their claims."""

import json

import numpy as np
import pytest

import gee_jax as gee
from gee_jax._cli.main import main
from tests.helpers import ROOT

METHOD = gee.get_method("stiff")
FIELDS = json.loads((ROOT / "methods/rodas5p.json").read_text())


@pytest.mark.long
def test_the_catalogue_lists_and_checks_it(capsys, tmp_path):
    assert gee.list_methods(stiff=True) == ["rodas5p"] and "rodas5p" not in gee.list_methods()
    assert main(["methods"]) == 0 and "rodas5p" in capsys.readouterr().out
    assert main(["check", "stiff", "--plot", str(tmp_path / "region.png")]) == 0
    assert "L-stable            yes" in capsys.readouterr().out
    gee.save_method(METHOD, tmp_path / "copy.json")
    assert gee.get_method(tmp_path / "copy.json") == METHOD


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"order": 6}, "order is 6, but the coefficients have 5"),
        ({"gamma": 0.22}, "order is 5, but"),
        ({"H": FIELDS["H"][:2]}, "interpolant_order is 4"),
        # The linearly implicit midpoint rule is A-stable, and damps nothing.
        (
            {"gamma": 0.5, "A": [[0]], "C": [[0]], "b": [2], "e": [0], "H": [[0]], "order": 2},
            "not L-stable",
        ),
    ],
)
def test_false_claims_are_reported_and_refused(change, words, tmp_path):
    path = tmp_path / "m.json"
    path.write_text(json.dumps(FIELDS | change))
    assert words in str(gee.check_method(path)) and main(["check", str(path)]) == 1
    with pytest.raises(ValueError, match=words):
        gee.get_method(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "format version 2"),
        ({"gamma": 0}, "gamma is 0"),
        ({"C": np.eye(8).tolist()}, r"C\[0\]\[0\]"),
        ({"b": [1]}, "b has 1 entries"),
        ({"gama": 1}, "Did you mean 'gamma'"),
    ],
)
def test_malformed_files(change, words, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(FIELDS | change))
    with pytest.raises(ValueError, match=words):
        gee.check_method(tmp_path / "m.json")
