import argparse
import datetime
import re
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gee_jax._cli.cases import gather_cases
from gee_jax.problems._model_file import Model, load_model

CLEAN = "y0[0],rho\n1.5,20\n-2,1250.25\n"


def gather(path, model=None):
    options = argparse.Namespace(cases=str(path), y0=None, t_span=None, param=[], sweep=[])
    return gather_cases(model or load_model("lorenz"), options)


def read(path):
    cases = gather(path)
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
        ("label,rho\na,1\nb,2\nTotal,3\n", "row 4 is ambiguous: it is labelled 'total'"),
        ("y0[0],roh\n1,2 kg\n", "'roh' is no parameter"),
        ("rho,weight\n1,2\n3,heavy\n", "'weight' is no parameter"),
        ("rho,y0(1)\n1,2\n", r"'y0\(1\)' is no parameter"),
        (",rho\n0.5,1\n", "row 2, column 1 .* no heading"),
        ('rho,label\n1,a\n2,"b\n3,c\n', "row 3 opens a quote"),
        ('rho,label\n1,"a\n2,b\n3,"c"\n', "row 2 opens a quote"),
        ('rho;label\n1;steel\n2;"\n3;"\n4;brass\n', "row 3 opens a quote"),
        ('label,rho\nsteel,1\n",2\n",3\n', "row 3 opens a quote"),
        pytest.param('rho,label\n1,"a\n' + "2,b\n" * 10**5, "row 2 opens a quote", id="long"),
        ("sigma,3\n\ny0[0],rho\n1,2\n", "row 1 holds the known name 'sigma'"),
        ("t1 = 5\ny0[0],rho\n1,2\n", "row 1 holds the known name 't1'"),
        ("label,rho\na,1\n\nlabel,rho,beta\nb,2,3\n", "row 1 holds the known name 'rho'"),
        ("rho,beta\n1,2\n\nbeta,rho\n3,4\n", "row 4 holds the known name 'beta'"),
        ("rho\n1\n2\ny0[0],rho\n3,4\n", "row 4"),
        ("label,rho,,label,beta\na,1,,b,2\n", "given twice"),
        ("label,rho\na,1\nb,3\nAverage:,2\n", "row 4 is ambiguous"),
        ("label,rho\na,1\nb,3\nMax,3\n", "row 4 is ambiguous"),
        ("label,rho\na,1\nb,3\n,4\n", "row 4 is ambiguous"),
        ("label,rho\na,1\nSubtotal,1\nb,3\n", "row 3 is ambiguous"),
        ('y0,rho\n"2,5",9\n', r"row 2, column 1 \(y0\) .* ambiguous"),
        ("y0;rho\n2,5;9\n", "ambiguous"),
        ("y0,rho\n2 500,9\n", "ambiguous"),
        ("rho\n1\n#N/A\n", "row 3, column 1 .* no number"),
    ],
)
def test_a_bad_cell_is_named(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "labels", "said"),
    [
        ("label,y0[0],rho\na,1,2\n#b,5,5\nc,3,4\n", ["a", "c"], "comments.*: row 3$"),
        ('# rho, "odd\ny0[0],rho\n1,2\n3,4\n', None, "comments.*: row 1$"),
        ("label,y0[0],rho\n#1,1,2\n#2,3,4\n", ["#1", "#2"], None),
        ('label,y0[0],rho\n"#a",1,2\nmax,3,4\n', ["#a", "max"], None),
        ('label,y0[0],rho\n"two\nlines",1,2\n5" pipe,3,4\n', ["two\nlines", '5" pipe'], None),
        (",y0[0],rho\n0,1,2\n1,3,4\n", ["0", "1"], None),
        ('"","label","y0_0","rho"\n"1","a",1,2\n"2","b",3,4\n', ["a", "b"], r"1 \(unnamed\)"),
        ("# y0[0] rho\n1.0e+00 2.0e+00\n3   4\n", None, None),
        ("# y0[0] rho\n1\t2\n3\t4\n", None, None),
        ("# y0[0],rho\n1,2\n3,4\n", None, None),
        ("Rho\ny0[0] (m),rho [1/s]\n1,2\n3,4\n", None, r"units: y0\[0\] \(m\), rho \[1/s\]"),
        ("y0[0],notes,rho,who\n1,3,2,me\n3,,4,\n", None, r"column 2 \(notes\), column 4 \(who\)"),
        ("name,ID,y0[0],rho\na,17,1,2\nb,007,3,4\n", ["17", "007"], r"column 1 \(name\)"),
        ("y0;rho\n1,0;2,0\n3,0;4\n", None, None),
    ],
)
def test_what_is_passed_over_is_named(text, labels, said, tmp_path, recwarn):
    assert read_text(tmp_path, text) == ([1, 3], [2, 4])
    assert [bool(re.search(said, str(w.message))) for w in recwarn] == [True] * bool(said)
    assert list(gather(tmp_path / "cases.csv").columns.get("label", [])) == (labels or [])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path, monkeypatch):
    rows = [["A study"], [], ["id", "y0[0]", "rho"], [17, 1.25, 1e-20], [18.0, -2, "0.5"]]
    path = workbook(tmp_path / "a.xlsx", about=[["by us"]], cases=rows)
    with pytest.warns(UserWarning, match="ignored: sheet 'about'"):
        assert read(path) == ([1.25, -2], [1e-20, 0.5])
        assert list(gather(path).columns["label"]) == ["17", "18"]
    for sheets, words in [
        ({"a": rows, "b": rows}, "all hold known names"),
        ({"a": [["rho", "beta"], ["=1+1", 2]]}, r"row 2, column 1 \(rho\) .* no saved value"),
        ({"a": [["rho"], [datetime.date(2026, 1, 2)]]}, "no number"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(workbook(path, **sheets))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        read(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="'excel' extra"):
        read(path)


def test_ten_thousand_columns(tmp_path):
    y0 = np.random.default_rng(0).uniform(size=(2, 10_000))
    header = ",".join(f"y0[{i}]" for i in range(10_000))
    np.savetxt(tmp_path / "wide.csv", y0, delimiter=",", header=header, comments="")
    cases = gather(tmp_path / "wide.csv", Model(None, (0, 1), None, {}))
    np.testing.assert_array_equal(cases.y0, y0)


def test_one_long_label_does_not_pad_the_others(tmp_path):
    (tmp_path / "long.csv").write_text(f"label,rho\n{'x' * 2000},1\n" + "a,2\n" * 9999)
    labels = gather(tmp_path / "long.csv").columns["label"]
    assert labels.nbytes == 8 * 10_000 and (labels[0], labels[-1]) == ("x" * 2000, "a")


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
