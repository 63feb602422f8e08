import argparse

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gee_jax._cli.cases import gather_cases
from gee_jax.problems._model_file import load_model

CLEAN = "y0[0],rho\n1.5,20\n-2,1250.25\n"


def read(path):
    options = argparse.Namespace(cases=str(path), y0=None, t_span=None, param=[], sweep=[])
    cases = gather_cases(load_model("lorenz"), options)
    return cases.y0[:, 0].tolist(), np.ravel(cases.args["rho"]).tolist()


def read_text(folder, text, encoding="utf-8"):
    (folder / "cases.csv").write_bytes(text.encode(encoding))
    return read(folder / "cases.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "y0[0];rho\r\n1,5;20\r\n-2;1250,25\r\n",
        "sep=;\nY0_0; RHO\n1,5;20\n-2;1.250,25",
        "Études, 2026\n\ny0[0]\tRho\t\n1.5\t20\t\n\t\t\n-2\t1,250.25\t\n",
        'Run,3\n,,\n,y0[0],rho\n,"1,5",20\n,-2,"1 250,25"\r\r',
    ],
)
def test_as_spreadsheets_save_it(text, encoding, tmp_path):
    assert read_text(tmp_path, text, encoding) == ([1.5, -2], [20, 1250.25])


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.booleans(),
)
def test_any_floats_survive(tmp_path_factory, values, german):
    text = "y0[0],rho\n" + "".join(f"{x!r},{-x!r}\n" for x in values)
    text = text.replace(",", ";").replace(".", ",") if german else text
    assert read_text(tmp_path_factory.mktemp("csv"), text) == (values, [-x for x in values])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y0[0],rho\n1,2\n\n3,\n", r"row 4, column 2 \(rho\) is empty"),
        ("y0[0],rho\n1\n", r"row 2, column 2 \(rho\) is empty"),
        ("rho\nabc\n1\n", r"row 2, column 1 \(rho\) is 'abc'"),
        ("rho\n=1+1\n", "no number"),
        ("rho\nnan\n", "no number"),
        ("rho\n1e999999999\n", "beyond the range"),
        ('y0[0],rho\n1,"1,250"\n', r"row 2, column 2 \(rho\) .* ambiguous"),
        ("y0[0];rho\n1,5;1.250\n", "ambiguous"),
        ("y0[0],rho\n1,5,20\n", "row 2, column 3 .* no heading"),
        ("y0[0],roh\n1,2\n", "row 1, column 2.*Did you mean 'rho'"),
        ("rho,RHO\n1,2\n", "given twice"),
        ("y0[7]\n1\n", "y0 has 3 components"),
        ("1,2\n3,4\n", "no header"),
        ("rho\n", "no cases"),
        ("label,rho\na,1\nb,2\nTotal,3\n", "row 4 is labelled 'total'"),
        ("rho,remarks\n1,fine\n", "'remarks' is no parameter"),
    ],
)
def test_a_bad_cell_is_named(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, text)


def test_a_guessed_code_page_is_announced(tmp_path):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        read_text(tmp_path, "label,rho\né,1\n", "cp1252")


def test_numpy_files(tmp_path):
    y0 = np.arange(6.0).reshape(2, 3)
    np.savez(tmp_path / "a.npz", y0=y0, Rho=[5, 6])
    np.save(tmp_path / "b.npy", np.c_[y0, [10, 10], [5, 6], [2, 2]])
    np.save(tmp_path / "c.npy", np.array([(0, 5), (3, 6)], [("y0_0", float), ("rho", int)]))
    for name in ("a.npz", "b.npy", "c.npy"):
        assert read(tmp_path / name) == ([0, 3], [5, 6])


def test_pickled_and_damaged_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", rho=np.array([{}], object))
    np.save(tmp_path / "b.npy", np.array([{}], object))
    (tmp_path / "c.npz").write_bytes((tmp_path / "a.npz").read_bytes()[:60])
    for name in ("a.npz", "b.npy", "c.npz"):
        with pytest.raises(ValueError, match="damaged, or holds Python objects"):
            read(tmp_path / name)
