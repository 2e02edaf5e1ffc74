"""Workbooks, Parquet and npy files."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sbi_rui.core.errors import InputError
from sbi_rui.tables import typed_tables
from sbi_rui.tables.reading import read_table


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_sheet_with_a_title_a_margin_and_numbers_typed_as_text(tmp_path):
    rows = [["Survey"], [], [None, "x", "n"], [None, 1.234, 3.0], [], [None, "2,5", 4, "check"]]
    table = read_table(workbook(tmp_path, data=[*rows, [None, -1e-7, "5"]]), counts="n")
    assert (table.data.tolist(), table.counts.tolist()) == ([1.234, 2.5, -1e-7], [3, 4, 5])
    assert (table.columns, table.lines.tolist()) == (["x"], [4, 6, 7])


def test_sheets(tmp_path):
    sheets = {"First": [["x"], [1]], "Second": [["t", 0.5], ["a", 2]]}
    path = workbook(tmp_path, Blank=[], Cover=[["Read me"]], **sheets)
    table = read_table(path)
    assert table.data.tolist() == [1] and "data.sheet" in table.notes[0]
    assert read_table(path, sheet="second", columns="0.5", header=1).data.tolist() == [2]
    assert read_table(path, sheet=3).data.tolist() == [1]
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        read_table(path, sheet="Secnod")
    with pytest.raises(InputError, match="empty"):
        read_table(path, sheet="Blank")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["c", datetime.date(2020, 1, 5)], "Row 4 has '2020-01-05"),
        (["c", "#DIV/0!"], "missing on row 4"),
        (["c", None], "missing on row 4"),
        (["Total", "=SUM(B2:B3)"], "Row 4 has 'Total'"),
    ],
)
def test_bad_cells_in_a_sheet(tmp_path, row, message):
    path = workbook(tmp_path, data=[["t", "x"], ["a", 1], ["b", 2], row, ["d", 3], ["e", 4]])
    with pytest.raises(InputError, match=message):
        read_table(path, columns="x")


def test_parquet(tmp_path):
    columns = {
        "t": pd.Categorical(["a", "b", None]),
        "x": [1.234, None, 3],
        "y": [True, True, False],
    }
    pd.DataFrame(columns, index=[7, 3, 9]).to_parquet(tmp_path / "a.parquet")
    table = read_table(tmp_path / "a.parquet", response="y", missing="drop")
    assert table.data[0].to_dict("list") == {"x": [1.234, 3]} and table.data[1].tolist() == [1, 0]
    assert table.lines.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (np.array([1, 2], ">i4"), {}, [1, 2]),
        (np.array([[1.5, 2], [3, 4]], "f2"), {}, [[1.5, 2], [3, 4]]),
        (np.array([[1, 2], [3, 4]]), {"counts": 2}, [1, 3]),
        (np.array([(1, 2.5)], [("a", "i8"), ("b", "f8")]), {"columns": "b"}, [2.5]),
    ],
)
def test_npy(tmp_path, array, options, expected):
    np.save(tmp_path / "a.npy", array)
    assert read_table(tmp_path / "a.npy", **options).data.tolist() == expected


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([1, {}], object), "pickled"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros(0), "empty"),
        (np.array([1j]), "array of numbers"),
        (np.array([1, np.nan]), "row 2"),
        (np.zeros(11), "limit of 10"),
    ],
)
def test_bad_npy(tmp_path, monkeypatch, array, message):
    monkeypatch.setattr(typed_tables, "MAX_ROWS", 10)
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.npy")


def test_damaged_files(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(50))
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "a.parquet")
    for path in (workbook(tmp_path, data=[[1]]), tmp_path / "a.npy", tmp_path / "a.parquet"):
        for content in (path.read_bytes()[:200], b"x\n1\n"):
            path.write_bytes(content)
            with pytest.raises(InputError, match="damaged"):
                read_table(path)
