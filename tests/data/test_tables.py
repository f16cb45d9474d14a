import csv
import datetime
import math
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pyomo_dp.common.errors import ModelError, ModelWarning
from pyomo_dp.data.tables import read_table, write_table

CLEAN = "run,stage,inflow\n0,Jan,1250.5\n0,Feb,-4.25\n1,Jan,14100\n"
EXPECTED = pd.DataFrame(
    {"run": [0, 0, 1], "stage": ["Jan", "Feb", "Jan"], "inflow": [1250.5, -4.25, 14100.0]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SUFFIXES = [".csv", ".tsv", ".xlsx"]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.fixture
def brazil():
    if "PYOMO_DP_DATA" not in os.environ:
        pytest.skip("set PYOMO_DP_DATA to the folder that holds brazil/")
    return Path(os.environ["PYOMO_DP_DATA"], "brazil")


SAME_TABLE = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-le without a mark": CLEAN.encode("utf-16-le"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in the title": ("Vazões\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.replace("1250.5", '"1250,5"').replace("-4.25", '"-4,25"'),
    "thousands points": EUROPEAN.replace("1250", "1.250").replace("14100", "14.100"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("14100", '"14,100"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponent": CLEAN.replace("14100", "1.41E+04"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "title": "Inflows\n\n" + CLEAN,
    "padded title": "Inflows;;\n;;\n" + EUROPEAN,
    "title with a comma": "Inflows, synthetic\n" + CLEAN,
    "titles with commas over semicolons": "North, south\nA, b, c, d\n" * 3 + EUROPEAN,
    "numeric title": "Inflows\n2024\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
}


@pytest.mark.parametrize("columns", [None, ["inflow", "price"]])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_table(read, form, columns):
    assert_frame_equal(read(SAME_TABLE[form], columns=columns), EXPECTED)


MISTAKES = {
    "": "is empty",
    "a,b\n": "no rows under the header on line 1",
    "a,b\n1,2\n3\n": "Line 3 has 1 cell",
    "a,b\n1,2\n3,4,5\n": "Line 3 has 3 cell",
    "a,b\n1,5,2,5\n3,5,4,5\n": "Line 2 has 4 cell.*header on line 1 has 2",
    "a,b\n1,2\nSource: synthetic\n": "Line 3 .*remove notes",
    "a,b,a\n1,2,3\n": "2 columns named 'a'",
    "a,,c\n1,2,3\n": "Column 2 has no name",
    "1.5,2\n3.5,4\n": "Line 1 holds values.*Add a header",
    "Jan,15\nFeb,25\n": "Line 1 holds values",
    "10\n20\n30\n": "Line 1 holds values",
    "NA,1\n2,3\n": "Line 1 holds values",
    "a,b\n1,2\n\n3,NA\n,4\n": "missing on line 4, column 'b'.*missing='keep'",
    "a,b\nx,2\n,3\n": "missing on line 3, column 'a'",
    "a\n1\n\n3\n": "missing on line 3.*blank row",
    'a\n1\n""\n': "missing on line 3",
    "a,b\n1,2\n3,4O\n5,6\n": "'4O' on line 3, column 'b'",
    'a,b\n"x\ny",2\nz,?\n': r"'\?' on line 4",
    "a;b\n1;1.234\n": "'1.234' on line 2.*decimal='.' if it means 1.234.*',' if it means 1234",
    "a\tb\n1\t1,234\n": "'1,234' on line 2.*ambiguous",
    'a,b\n1,"1,234"\n': "'1,234' on line 2.*ambiguous",
    "a\n1,234\n": "'1,234' on line 2.*ambiguous",
    "a;b\n1;1.5\n2;1,234\n": "'1,234' on line 3.*ambiguous",
    "a\n1,5\n2,5\nTotal\n": "'Total' on line 4",
    "a,b\nx,1\nTotal\n1\n": "Line 3 has 1 cell",
    "a,b\n\nx,-\ny,1\nz,2\n": "'-' on line 3.*If that row is the header",
    "a,b\nx,NA\n\ny,NA\nz,1\n": "missing on line 2",
    "a;b\n1,5;2\n3;4.5\n": "mixes a decimal comma .'1,5' on line 2.*'4.5' on line 3",
    'a,b\n1,"x\n2,y\n': "Line 2 has a stray quotation mark",
    "a b\n100 200\n300 400\n": "delimiter=' '",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "old .xls",
    b"PK\x03\x04 cut short": "not a readable xlsx",
    b"a,b\n1,\x002\n": "Line 2 has a NUL",
    "a,b\nçã,1\n".encode() + b"\xe9,2\n": "Line 3 is not utf-8",
}


@pytest.mark.parametrize("content", MISTAKES)
def test_a_mistake_names_the_file_and_the_cause(read, content):
    with pytest.raises(ModelError, match=f"table.csv: .*{MISTAKES[content]}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "drop"}, "error, keep"),
        ({"decimal": ";"}, "decimal must be"),
        ({"decimal": ","}, "'1250.5' on line 2.*decimal comma"),
        ({"delimiter": "tab"}, "one character"),
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
        ({"sheet": "Data"}, "has no sheets"),
        ({"columns": ["Run", "RUN"]}, "could be any of RUN, Run"),
    ],
)
def test_wrong_options_are_refused(read, options, message):
    with pytest.raises(ModelError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1;1.234\n", {"decimal": "."}, {"a": [1], "b": [1.234]}),
        ("a;b\n1;1.234\n", {"decimal": ","}, {"a": [1], "b": [1234]}),
        ("a;b\n0,5;1,234\n", {}, {"a": [0.5], "b": [1.234]}),
        ("a;b\n0,5;1.234\n", {}, {"a": [0.5], "b": [1234]}),
        ('a,"b;c"\nx,"1;2;3"\n', {}, {"a": ["x"], "b;c": ["1;2;3"]}),
        ("a,b\n1,1.234\n", {}, {"a": [1], "b": [1.234]}),
        ("a,b\n1,5\n2,5\n", {}, {"a": [1, 2], "b": [5, 5]}),
        ("a\n1,5\n2,5\n\n", {}, {"a": [1.5, 2.5]}),
        ("Title\n\na\n1\n2\n", {}, {"a": [1, 2]}),
        ("Title\nA\n1\n2\n", {"columns": ["a"]}, {"a": [1, 2]}),
        ("Year,2024\na,b\n1,2\n", {"columns": ["b"]}, {"a": [1], "b": [2]}),
        (" RUN ,Other\n1,2\n", {"columns": ["run", "absent"]}, {"run": [1], "Other": [2]}),
        ("p,P\n1,2\n", {"columns": ["P", "p"]}, {"p": [1], "P": [2]}),
        ("5,10\n1,2\n", {"columns": ["5", "10"]}, {"5": [1], "10": [2]}),
        ("year,1,2\nwet,5,7\n", {}, {"year": ["wet"], "1": [5], "2": [7]}),
        ("a   b\n100 200\n", {"delimiter": " "}, {"a": [100], "b": [200]}),
        ("a,b\n1,x;y\n2,z;w\n", {}, {"a": [1, 2], "b": ["x;y", "z;w"]}),
        ("day;b\n01.02.2024;1,5\n", {}, {"day": ["01.02.2024"], "b": [1.5]}),
        ("a,b\nx,y\nz,w\n", {}, {"a": ["x", "z"], "b": ["y", "w"]}),
        ("a,b\n1,NA\n2,\n3,4\n", {"missing": "keep"}, {"a": [1, 2, 3], "b": [np.nan, np.nan, 4]}),
        ("a\n1\n\n3\n", {"missing": "keep"}, {"a": [1, np.nan, 3]}),
        ("a,b\nЯнв,1\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": ["Янв"], "b": [1]}),
        ("Приток\n1\n".encode("cp1251"), {"columns": ["приток"]}, {"приток": [1]}),
    ],
)
def test_the_file_or_an_option_settles_the_reading(read, content, options, expected):
    assert_frame_equal(read(content, **options), pd.DataFrame(expected))


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(ModelWarning, match="cp1252.*'Março'"):
        table = read("stage,inflow\nMarço,1\n".encode("cp1252"))
    assert table["stage"].tolist() == ["Março"]


def test_numbers_with_units_are_not_text_silently(read):
    with pytest.warns(ModelWarning, match="'R. 31.5' on line 2, column 'price' has a unit"):
        read("run,price\n0,R$ 31.5\n")


def test_an_empty_corner_gives_an_unnamed_index(read):
    expected = pd.DataFrame({"0": [5, 7], "1": [6, 8]}, index=["x", "y"])
    assert_frame_equal(read(",0,1\nx,5,6\ny,7,8\n", index=True), expected)


def test_a_wrong_path_is_explained(tmp_path):
    (tmp_path / "inflows.csv").touch()
    with pytest.raises(ModelError, match=r"Did you mean 'inflows\.csv'"):
        read_table(tmp_path / "inflow.csv")
    with pytest.raises(ModelError, match="no folder"):
        read_table(tmp_path / "absent" / "inflows.csv")
    with pytest.raises(ModelError, match="path of a file"):
        read_table(tmp_path)


def test_a_sheet_with_a_title_a_margin_and_numbers_as_text(workbook):
    rows = [["Run", "stage", "inflow"], [0, "Jan", "1250,5"], [], [0, "Feb", -4.25]]
    rows.append([1, "Jan", 14100])
    path = workbook(Data=[["Inflows"], [], *([None, *row] for row in rows)])
    assert_frame_equal(read_table(path, columns=["run"]), EXPECTED)


def test_dates_and_numeric_headers_of_a_sheet_are_text(workbook):
    path = workbook(Data=[["day", 1, 2], [datetime.date(2024, 2, 1), 1.234, 5]])
    assert read_table(path).to_dict("list") == {"day": ["2024-02-01"], "1": [1.234], "2": [5]}


def test_one_of_several_sheets_must_be_chosen(workbook):
    path = workbook(North=[["a"], [1]], South=[["a"], [2]])
    assert read_table(path, sheet="South")["a"].tolist() == [2]
    with pytest.raises(ModelError, match="several sheets: North, South"):
        read_table(path)
    with pytest.raises(ModelError, match="Did you mean 'South'"):
        read_table(path, sheet="south")


def test_a_row_of_uncalculated_formulas_is_not_a_blank_row(workbook):
    with pytest.raises(ModelError, match="A3 holds a formula without its result"):
        read_table(workbook(Data=[["a", "b"], [1, 2], ["=A2+1", "=B2+1"]]))


def test_the_brazilian_files_read_as_they_are(brazil):
    paths = sorted(brazil.glob("*.csv"))
    needed = {"deficit", "demand", "exchange", "exchange_cost", "hydro"}
    needed |= {f"{kind}_{region}" for kind in ("hist", "thermal") for region in range(4)}
    assert needed <= {path.stem for path in paths}
    for path in paths:
        delimiter = ";" if path.name.startswith("hist") else ","
        expected = pd.read_csv(path, sep=delimiter, index_col=0)
        assert_frame_equal(read_table(path, index=True, missing="keep"), expected, rtol=1e-14)


def test_the_missing_brazilian_year_is_reported(brazil):
    with pytest.raises(ModelError, match="line 54, column 'JAN'"):
        read_table(brazil / "hist_1.csv")


LABELS = ["=1+1", "+2", "-3", "@SUM(A1)", "\t=1", "\r=1", "'=4", "a;=1", 'a,"b"', "_x000D_", "ç"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "columns",
    [
        {"=label": LABELS, "-value": range(-5, 6)},
        {"label": ["-1", "+2"], "value": [1, 2]},
        {"x": [0.1 + 0.2, 1 / 3, 5e-324, -1.7976931348623157e308, math.inf, -math.inf]},
        {"x": [1.234, -12.345], "n": [2**53 + 1, 0]},
        {"x": [1.5, np.nan, 2.5, np.nan], "label": ["a", np.nan, np.nan, "b"]},
        {"x": [1.5, np.nan]},
    ],
    ids=["formulas", "signs", "floats", "three decimals", "gaps", "last gap"],
)
def test_a_written_table_reads_back_exactly(tmp_path, columns, suffix):
    frame, path = pd.DataFrame(columns), tmp_path / f"table{suffix}"
    write_table(frame, path)
    assert_frame_equal(read_table(path, missing="keep"), frame, check_exact=True)


def test_written_text_starts_no_formula(tmp_path):
    write_table(pd.DataFrame({"=label": LABELS, "value": -1.5}), tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        labels, values = zip(*csv.reader(file), strict=True)
    assert [label for label in labels if label[0] in "=+-@\t\r"] == []
    assert set(values[1:]) == {"-1.5"}


def test_a_written_sheet_holds_text_and_numbers_only(tmp_path):
    write_table(pd.DataFrame({"=label": LABELS, "value": -1.5}), tmp_path / "table.xlsx")
    labels, values = openpyxl.load_workbook(tmp_path / "table.xlsx").active.columns
    assert {cell.data_type for cell in labels} == {"s"}
    assert labels[1].value == "=1+1"
    assert {cell.value for cell in values[1:]} == {-1.5}


def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    path = tmp_path / "table.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(ModelError, match="Permission denied"):
        write_table(EXPECTED, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(ModelError, match=r"Did you mean '\.xlsx'"):
        write_table(EXPECTED, tmp_path / "table.xls")
