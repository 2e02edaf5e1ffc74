"""Parquet and Stata keep their types, and labels in any file keep their spelling."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sbi_rui as rui

Y = np.arange(60) % 7


def parquet(folder, **columns):
    pq.write_table(pa.table({"y": Y} | columns), path := folder / "a.parquet")
    return path


def stata(folder, labels=None, **columns):
    frame = pd.DataFrame({"y": Y} | columns)
    frame.to_stata(path := folder / "a.dta", write_index=False, value_labels=labels)
    return path


def shown_as(shown, folder, times):
    """pandas writes only some of the display formats, so its own for a double is replaced."""
    path = stata(folder, x=Y % 2, t=np.array(times * 20, float))
    path.write_bytes(path.read_bytes().replace(b"%10.0g\0\0", shown.encode().ljust(8, b"\0")))
    return path


def names_of(path, formula, **options):
    data = rui.read_table(path, formula=formula, **options).data
    return rui.PoissonRegression(formula=formula).bound_to(data).columns


@pytest.mark.parametrize("write", [parquet, stata])
@pytest.mark.parametrize(
    "levels",
    [
        ["EU", "NA", "null"],
        ["-", "?", "n/a"],
        ["01", "1", "1.0"],
        ["1", "2", "3+"],
        ["5 mg", "9 mg", "nan"],
    ],
)
def test_text_is_levels_as_they_are_spelt(write, levels, tmp_path):
    path = write(tmp_path, g=levels * 20)
    assert rui.read_table(path, formula="y ~ g").data.g.tolist() == levels * 20
    assert rui.read_table(path, response="y").data[0].g.tolist() == levels * 20
    assert rui.read_table(path, columns="y", groups="g").groups.tolist() == levels * 20


@pytest.mark.parametrize(
    "kind", [pa.string_view(), pa.large_string(), pa.binary(), pa.binary_view()]
)
def test_every_type_of_text_is_a_factor_and_only_a_null_is_missing(kind, tmp_path):
    if "view" in str(kind) and int(pa.__version__.split(".")[0]) < 21:
        pytest.skip("this pyarrow cannot write such a file")
    path = parquet(tmp_path, g=pa.array(["a", "NA", None] * 20, pa.string()).cast(kind))
    assert rui.read_table(path, response="y", missing="drop").data[0].g.tolist() == ["a", "NA"] * 20


def test_no_identifier_passes_through_a_float(tmp_path):
    ids = [2**60, 2**60 + 1, None] * 20
    path = parquet(tmp_path, id=pa.array(ids), zip=[10001, 10002] * 30)
    kept = [own for own in ids if own]
    assert rui.read_table(path, columns="y", groups="id", missing="drop").groups.tolist() == kept
    wanted = [f"C(id)[T.{2**60 + 1}]", "C(zip)[T.10002]"]
    assert names_of(path, "y ~ C(id) + C(zip)", missing="drop") == wanted
    pd.DataFrame({"y": Y, "id": pd.Series(ids, dtype="Int64").astype("category")}).to_parquet(path)
    assert rui.read_table(path, formula="y ~ id", missing="drop").data.id.tolist() == kept


@pytest.mark.parametrize("shown", ["%ty", "%-ty", "%tyCCYY"])
def test_a_stata_year_is_a_number(shown, tmp_path):
    path = shown_as(shown, tmp_path, [1, 1999, 2024])
    assert rui.read_table(path, formula="y ~ t").data.t.tolist() == [1, 1999, 2024] * 20
    assert rui.read_table(path, response="y").columns == ["x", "t"]


@pytest.mark.parametrize("shown", ["%td", "%-td", "%d", "%tc", "%tC", "%tw", "%tm", "%tq", "%th"])
def test_statas_other_dates_are_labels_and_not_data(shown, tmp_path):
    path = shown_as(shown, tmp_path, [100, 101, 102])
    table = rui.read_table(path, response="y")
    assert table.columns == ["x"] and "'t' (dates or times)" in table.notes[0]
    assert len(set(rui.read_table(path, columns="y", groups="t").groups)) == 3


def test_a_date_in_a_formula_is_called_that(tmp_path):
    with pytest.raises(rui.InputError, match=r"Row 1 has '1960-02-01.*Store dates"):
        rui.read_table(shown_as("%tm", tmp_path, [1, 2, 3]), formula="y ~ t")


def test_each_stata_variable_has_its_own_labels(tmp_path):
    labels = {"job": {1: "other", 2: "clerk", 3: "other"}, "area": {1: "north", 2: "east", 3: "NA"}}
    path = stata(tmp_path, labels, job=[1, 2, 3] * 20, area=[1, 2, 3, 3] * 15)
    assert names_of(path, "y ~ area + job") == [
        "area[T.east]",
        "area[T.NA]",
        "job[T.clerk]",
        "job[T.other (3)]",
    ]


@pytest.mark.parametrize(
    "term", ["I(y2 * (smoke == 1))", "np.where(smoke != 0, y2, 0)", "I(smoke > 0)"]
)
def test_a_labelled_variable_is_not_compared_with_its_code(term, tmp_path):
    path = stata(tmp_path, {"smoke": {0: "no", 1: "yes"}}, smoke=[0, 1] * 30, y2=Y)
    with pytest.raises(rui.InputError, match="smoke"):
        names_of(path, f"y ~ {term}")
    assert names_of(path, "y ~ I(smoke == 'yes')") and names_of(path, "smoke ~ y") == ["y"]


@pytest.mark.parametrize(
    ("codes", "levels"),
    [
        (["1.1", "1.10", "1.2"], ["1.10", "1.2"]),
        (["01", "1", "1e0"], ["1", "1e0"]),
        ([str(2**60 + k) for k in range(3)], [str(2**60 + 1), str(2**60 + 2)]),
        (["2", "10", "3"], ["3", "10"]),
    ],
)
@pytest.mark.parametrize("term", ["C(plot)", "C(`plot`, Treatment())", "C(Q('plot'))"])
def test_codes_in_a_text_file_stay_apart(codes, levels, term, tmp_path):
    pd.DataFrame({"y": Y, "plot": codes * 20}).to_csv(tmp_path / "a.csv", index=False)
    names = names_of(tmp_path / "a.csv", f"y ~ {term}")
    assert [name.split("[T.")[1][:-1] for name in names] == levels
