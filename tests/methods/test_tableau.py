import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gee_jax as gee
from gee_jax._methods.numbers import as_text, exact
from tests.helpers import ROOT

FIELDS = json.loads((ROOT / "methods/glee23.json").read_text())


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "method.json"
    path.write_bytes(text.encode(encoding))
    return path


def test_the_other_form_is_the_papers():
    _, U, B = gee.get_method("glee23").coefficients("y-ytilde", exact=True)
    assert U.tolist() == [[1, 0], [-9, 10], [2, -1]]
    assert B[1].tolist() == [Fraction(1, 6), Fraction(1, 6), Fraction(2, 3)]


@pytest.mark.parametrize("form", ["y-eps", "y-ytilde"])
@pytest.mark.parametrize("name", ["glee23g", "glee35", "gee4"])
def test_a_file_keeps_every_digit(name, form, tmp_path):
    method = gee.get_method(name)
    gee.save_method(method, tmp_path / "m.json", form=form)
    again = gee.get_method(tmp_path / "m.json")
    assert again.source == method.source and again.exact.gamma == method.exact.gamma
    for ours, theirs in zip(again.exact[:3], method.exact[:3]):
        assert (ours == theirs).all()


@given(st.fractions(-1000, 1000) | st.decimals(-1000, 1000, places=45).map(Fraction))
def test_numbers_survive_as_text(number):
    assert exact(as_text(number), "x") == number


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_decimals_and_integers(encoding, tmp_path):
    fields = FIELDS | {
        "A": [[0, 0, 0], [1, 0, 0], [0.25, "0.25", 0]],
        "source": "é",
        "version": 1.0,
    }
    text = json.dumps(fields, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    assert gee.get_method(written(tmp_path, text, encoding)) == gee.get_method("glee23")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": [[1, 0, 0], [1, 0, 0], [0.25, 0.25, 0]]}, "implicit"),
        ({"A": [[0, 0, 0], [1, 0], [0.25, 0.25, 0]]}, r"A\[1\] has 2 entries"),
        ({"U": [[2, 0], [1, 10], [1, -1]]}, r"U\[0\] is inconsistent"),
        ({"order": 3}, "y has order 2, not 3"),
        ({"gamma": 1}, "gamma is 1"),
        ({"decoupling": "full"}, "diagonal BAU"),
        ({"gama": 0}, "Did you mean 'gamma'"),
        ({"version": 2}, "Upgrade"),
        ({"gamma": "1e999999999"}, "exponent"),
        ({"gamma": "1/0"}, "division by zero"),
        ({"gamma": "2**-1"}, "no number"),
        ({"gamma": True}, "Give a number"),
        ({"embedded": [1, 1, 1]}, "embedded does not fit"),
        ({"interpolant": {"stages": [], "weights": [[1, 1, 1]]}}, "lacks order"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(change, words, tmp_path):
    with pytest.raises(ValueError, match=f"method.json.*{words}"):
        gee.get_method(written(tmp_path, json.dumps(FIELDS | change)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not valid JSON"),
        ("[" * 10**5, "not valid JSON"),
        ("[]", "not a tableau"),
        (" " * 2**21, "limit"),
        ('{"A":1,"A":2}', "twice"),
    ],
    ids=range(5),
)
def test_what_is_no_tableau_is_refused(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        gee.get_method(written(tmp_path, text))


@pytest.mark.parametrize("name", gee.list_methods())
def test_embedded_weights_ignore_epsilon(name):
    method = gee.get_method(name)
    assert abs(method.embedded).max() > 1e-4
    assert abs(method.embedded @ np.c_[np.ones(method.stages), method.U[:, 1]]).max() < 1e-11


def test_a_method_prints_as_its_tableau():
    assert str(gee.get_method("glee23")).splitlines()[2].split() == ["1", "0", "0", "|", "1", "10"]
