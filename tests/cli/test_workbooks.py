"""Sheets as people keep them, with notes, units, merged cells and formats."""

import argparse
import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from gee_jax._cli.cases import gather_cases
from gee_jax._cli.tables.formats import shown
from gee_jax.problems._model_file import load_model

HEADER, A, B = ["label", "y0[0]", "rho"], ["a", 1, 0.5], ["b", 3, 0.07]


def gather(path, **given):
    options = {"y0": None, "t_span": None, "param": [], "sweep": [], "sheet": None, "ignore": []}
    options = argparse.Namespace(cases=str(path), **options | given)
    return gather_cases(load_model("lorenz"), options).columns


def saved(path, rows, change=lambda sheet: None):
    if path.suffix == ".csv":
        lines = (";".join("" if cell is None else str(cell) for cell in row) for row in rows)
        path.write_text("\n".join(lines))
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize(
    ("rows", "labels", "said"),
    [
        ([HEADER, A, B, [], ["Lab book p. 12"], ["3 runs in all"]], "ab", r"footnotes: row 5.*6"),
        ([HEADER, A, B, ["Source:", "the lab book"]], "ab", r"footnotes: row 4 \(Source"),
        ([HEADER, A, B, ["Source: Smith et al.", 2019], ["1) a guess"]], "ab", "row 4.*row 5"),
        ([HEADER, [None, "rad", 1], A, B], "ab", "units"),
        ([HEADER, [None, "-", "-"], A, B], "ab", "units"),
        ([HEADER, ["g", 1, "50%"], ["b:", 3, "7%"]], ["g", "b:"], "fractions"),
        ([HEADER, [None, "g", "1/s"], A, B], "ab", r"units.*: row 2 \(g, 1/s\)"),
        ([HEADER, ["Unit", "furlongs", "-"], A, B], "ab", "units"),
        ([HEADER, ["a", 1, "50%"], ["b", 3, "7 %"]], "ab", "fractions.*: rho"),
        ([["Run no.", *HEADER[1:]], [1, *A[1:]], [2, *B[1:]]], "12", r"labels: column 1"),
    ],
)
def test_what_is_assumed_is_said(rows, labels, said, name, tmp_path):
    with pytest.warns(UserWarning, match=said):
        found = gather(saved(tmp_path / name, rows))
    assert [x.tolist() for x in found.values()] == [list(labels), [1, 3], [0.5, 0.07]]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["rho", "5%"], [], HEADER[:2], A[:2]], "row 1 holds the known name 'rho'"),
        ([HEADER, A, ["b"]], r"row 3, column 2 \(y0\[0\]\) is empty"),
        ([HEADER, ["a", "m", "s"], B], "no number"),
        ([HEADER, [None, "N/A", "N/A"], B], "no number"),
        ([HEADER, A, B, [], ["sigma = 3 in all runs"]], "row 5 holds the known name 'sigma'"),
        ([HEADER, A, B, [], [None, "2 kg"]], "no number"),
        ([HEADER, A, ["b", 3, "=C2/10"]], r"row 3, column 3 \(rho\) holds a formula that has no"),
        ([HEADER, A, ["=A2", "=B2", "=C2"]], "row 3, column 2 .* no saved value"),
        ([HEADER, A, ["=A2", 3, 1]], "row 3, column 1 .* no saved value"),
        ([[*HEADER, "mean period"], [*A, 2], [*B, 2]], "give --ignore 'mean period'"),
    ],
)
def test_what_would_be_lost_is_refused(rows, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        gather(saved(tmp_path / "a.xlsx", rows))


@pytest.mark.parametrize(("value", "expected"), [("0.05", 0.05), ("0", None)])
def test_a_formula_gives_its_saved_value_unless_that_is_a_placeholder(value, expected, tmp_path):
    first, path = saved(tmp_path / "a.xlsx", [HEADER, ["b", 3, "=1/20"]]), tmp_path / "b.xlsx"
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb"<v ?/>|<v></v>", f"<v>{value}</v>".encode(), old.read(name))
            )
    if expected:
        assert gather(path)["rho"].tolist() == [expected]
    else:
        with pytest.raises(ValueError, match="no saved value"):
            gather(path)


def test_merged_and_hidden_cells(tmp_path):
    def change(sheet):
        sheet.merge_cells("A1:C1")
        sheet.merge_cells("C3:C4")
        sheet.row_dimensions[4].hidden = sheet.column_dimensions["B"].hidden = True

    with pytest.warns(UserWarning) as caught:
        found = gather(saved(tmp_path / "a.xlsx", [["A study"], HEADER, A, B], change))
    assert found["rho"].tolist() == [0.5, 0.5] and found["y0[0]"].tolist() == [1, 3]
    ends = [str(warning.message).rpartition(": ")[2] for warning in caught]
    assert ends == ["y0[0]", "row 3, column 3", "row 4"]


def test_choosing_a_sheet_and_ignoring_columns(tmp_path):
    def change(sheet):
        other = sheet.parent.create_sheet("April")
        for row in (["rho", "period (s)", "beta"], [9, 2, "?"]):
            other.append(row)

    path = saved(tmp_path / "a.xlsx", [HEADER, A], change)
    np.savez(tmp_path / "a.npz", rho=[9], period=np.ones((2, 2, 2)), beta=[1])
    assert gather(path, sheet="april", ignore=["period", "beta"]) == {"rho": [9]}
    assert gather(tmp_path / "a.npz", ignore=["period", "beta"]) == {"rho": [9]}
    for file, given, words in [
        (path, {}, "--sheet NAME"),
        (path, {"sheet": "Apil"}, "Did you mean 'April'"),
        (path, {"sheet": "Sheet", "ignore": ["roh"]}, "--ignore is 'roh'.*Did you mean 'rho'"),
        (tmp_path / "a.npz", {"sheet": "April"}, "only a workbook"),
    ]:
        with pytest.raises(ValueError, match=words):
            gather(file, **given)


@pytest.mark.parametrize(
    ("last", "words"), [([2], "is empty"), (["Total", 3], "row 3 is ambiguous")]
)
def test_ignoring_a_column_hides_no_fault_of_a_row(last, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        gather(saved(tmp_path / "a.csv", [["period", "rho"], [1, 1], last]), ignore=["period"])


def test_a_case_or_a_heading_is_not_taken_for_the_other(tmp_path):
    with pytest.warns(UserWarning):
        found = gather(saved(tmp_path / "a.csv", [["sex", "rho"], ["M", "5%"], ["F", "7%"]]))
    assert found["rho"].tolist() == [0.05, 0.07]
    path = saved(tmp_path / "a.xlsx", [HEADER, A, [2024], B], lambda x: x.merge_cells("A3:C3"))
    with pytest.raises(ValueError, match=r"row 3, column 2 .* is empty"):
        gather(path)


def test_only_labels_are_read_as_shown(tmp_path):
    def change(sheet):
        sheet["A2"].number_format = sheet["C2"].number_format = "000"

    rows = [HEADER, [7, 1, 0.4], [datetime.date(2026, 3, 1), 3, 1]]
    found = gather(saved(tmp_path / "a.xlsx", rows, change))
    assert found["label"].tolist() == ["007", "2026-03-01"] and found["rho"].tolist() == [0.4, 1]


@pytest.mark.parametrize(
    ("code", "value", "text"),
    [
        ('"S-"0000', 12, "S-0012"),
        ("00-000", 1234, "01-234"),
        ("0.00", 2.675, "2.68"),
        ("#,##0", 12345, "12,345"),
        ("0.0%", 0.125, "12.5%"),
        ("0.0#", 1.25, "1.25"),
        ("0.0#", 1.4, "1.4"),
        ("0.00E+00", 5, None),
        ("@", 5, None),
        ("[$-409]d\\-mmm\\-yy;@", datetime.datetime(2026, 3, 1), "1-Mar-26"),
        ("DD.MM.YYYY hh:mm", datetime.datetime(2026, 3, 1, 14, 5), "01.03.2026 14:05"),
        ("h:mm AM/PM", datetime.time(14, 5), "2:05 PM"),
        ("mm-dd-yy", datetime.datetime(2026, 3, 1), "2026-03-01"),
    ],
)
def test_number_formats(code, value, text):
    assert shown(value, code) == text
