"""Text files as people save them give the clean file's values, or a message that says why not."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_rui.core.errors import InputError
from sbi_rui.tables import formats
from sbi_rui.tables.reading import read_table

CLEAN = "âge,taxa\n1.5,277\n-2,1590\n3,0\n"
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accent": CLEAN.replace("â", "a\u0302"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  âge   taxa\n  1.5    277\n   -2 \t 1590 \n    3      0\n",
    "spaces and case": " ÂGE , Ta xa \n1.5, 277\n-2 ,1590\n3, 0\n",
    "all quoted": '"âge","taxa"\n"1.5","277"\n"-2" ,"1590"\n"3","0"\n',
    "decimal commas": "âge;taxa\n1,5;277\n-2;1590\n3;0\n",
    "decimal commas, spaces": "âge taxa\n1,5 277\n-2,0 1590\n3,0 0\n",
    "decimal commas, quoted": 'âge,taxa\n"1,5",277\n-2,1590\n3,0\n',
    "thousands commas": 'âge,taxa\n1.5,277\n-2,"1,590"\n3,0\n',
    "thousands points": "âge;taxa\n1,5;277\n-2;1.590\n3;0\n",
    "thousands spaces": "âge;taxa\n1,5;277\n-2;1\u202f590\n3;0\n",
    "thousands apostrophes": "âge;taxa\n1.5;277\n-2;1'590\n3;0\n",
    "3.0 for 3": "âge,taxa\n1.5,277.0\n-2.0,1.59e3\n+3.,0.0\n",
    "typographic": "âge,taxa\n1.5,２７７\n−2,1590\n3,0\n",
    "empty rows": "\nâge,taxa\n\n1.5,277\n,\n-2,1590\n  \n3,0\n,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "title": "Orchard survey, 2014; plot 3\n" + CLEAN,
    "padded title": "Orchard survey,\n,\n" + CLEAN,
    "export details": "# Exported: 2023-12-19\nYear,2014\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "write.csv": '"","âge","taxa"\n"1",1.5,277\n"2",-2,1590\n"3",3,0\n',
    "write.table": '"âge" "taxa"\n"1" 1.5 277\n"2" -2 1590\n"3" 3 0\n',
    "write.table unquoted": "âge\ttaxa\n1\t1.5\t277\n2\t-2\t1590\n3\t3\t0\n",
    "write.table named rows": "âge\ttaxa\na\t1.5\t277\nb\t-2\t1590\nc\t3\t0\n",
    "pandas index": "Unnamed: 0,âge,taxa\n0,1.5,277\n1,-2,1590\n2,3,0\n",
    "savetxt": "# âge taxa\n1.5 277\n-2 1590\n3 0\n",
    "labels": "name,âge,taxa\nk;p;1,1.5,277\nk;p;2,-2,1590\nk;p;3,3,0\n",
    "labels, data padded": "name,âge,taxa\na,1.5,277,\nb,-2,1590,\nc,3,0,\n",
    "labels with numbers": "a site\tâge\ttaxa\nSite 1\t1.5\t277\nSite 2\t-2\t1590\nSite 3\t3\t0\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(read, form):
    table = read(FORMS[form], columns="âge", counts="taxa")
    assert table.data.tolist() == [1.5, -2, 3] and table.data.dtype == np.float64
    assert table.counts.tolist() == [277, 1590, 0] and table.counts.dtype == np.int64
    assert read(FORMS[form]).data.tolist() == [[1.5, 277], [-2, 1590], [3, 0]]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("3\n0\n7\n", {}, [3, 0, 7]),
        ("Na\n3\n0\n", {}, [3, 0]),
        ("x\n3\n", {}, [3]),
        ("Beetles per trap\ncount\n3\n0\n", {}, [3, 0]),
        ("Beetles\n\ncount\n3\n0\n", {}, [3, 0]),
        ("Beetles\ncount\n3\n0\n", {"columns": "count"}, [3, 0]),
        ("Beetles\ncount\n3\n0\n", {"header": 2}, [3, 0]),
        ("Beetles\n\n3\n0\n", {"header": False}, [3, 0]),
        ('"x"\n"1" 3\n"2" 0\n', {}, [3, 0]),
        (",0\n0,1.5\n1,2.5\n", {}, [1.5, 2.5]),
        ("0\n1.5\n2.5\n", {"header": True}, [1.5, 2.5]),
        ("0\n1.5\n2.5\n", {"header": False}, [0, 1.5, 2.5]),
        ("1 5\n2 6\n", {}, [[1, 5], [2, 6]]),
        ("Title\n1.5,5\n2.5,6\n", {}, [[1.5, 5], [2.5, 6]]),
        ("1,5\n2,6\n", {"columns": 2}, [5, 6]),
        ("1,5\n2,6\n", {"columns": [2, 1]}, [[5, 1], [6, 2]]),
        ("1,5\n2,6\n", {"counts": 2}, [1, 2]),
        ("1,5\n2,6\n", {"delimiter": "comma"}, [[1, 5], [2, 6]]),
        ("1,5\n2,6\n", {"decimal": ","}, [1.5, 2.6]),
        ("x\n1,234\n7\n", {"thousands": ","}, [1234, 7]),
        ("x\n1,234\n7\n", {"decimal": ","}, [1.234, 7]),
        ("x\n1.234\n7\n", {"thousands": "."}, [1234, 7]),
        ("x\n1.234\n7\n", {"decimal": "."}, [1.234, 7]),
        ("x\n1 234\n7\n", {"thousands": " "}, [1234, 7]),
        ("x\n1.234\n7.500\n", {}, [1.234, 7.5]),
        ("x,y\n1.234,1\n7,2\n", {"columns": "x"}, [1.234, 7]),
        ("x;y\n1,234;0,5\n7;2\n", {"columns": "x"}, [1.234, 7]),
        ("x\nTRUE\nFALSE\n", {}, [1, 0]),
        ("x,x\n1,2\n3,4\n", {"columns": 2}, [2, 4]),
        ("n,N\n1,2\n3,4\n", {"columns": "N"}, [2, 4]),
        ("oak,3\nash,4\n", {"header": False}, [3, 4]),
        ("taxon,2019,2020\noak,3,4\nash,5,6\n", {"columns": 2020}, [4, 6]),
        ("taxon,1,2\noak,3,4\nash,5,6\n", {"columns": "2", "header": True}, [4, 6]),
        ("# From biom\n#OTU ID\tA\n11\t3\n12\t4\n", {}, [3, 4]),
        ("what,x\nTotal N,1\nTotal P,2\n", {}, [1, 2]),
        ("łąka,b\n1,2\n3,4\n".encode("cp1250"), {"columns": 1, "encoding": "cp1250"}, [1, 3]),
    ],
)
def test_reads(read, text, options, expected):
    assert read(text, **options).data.tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('x,y\n7,1\n"1,234",2\n', {}, "Line 3 has '1,234'…data.thousands…data.decimal"),
        ("x;y\n1.234;1\n2.500;2\n", {}, "Line 2 has '1.234'…data.thousands"),
        ("x\n7\n1.234\n", {}, "Line 3 has '1.234'…data.decimal"),
        ("1,5\n2,5\n", {}, "Line 1 has '1,5'…data.decimal…data.delimiter"),
        ("x\n1,5\n2,5\n3,5\n", {}, "Line 2 has '1,5'…data.decimal"),
        ("x\n" + "1\n" * 300 + "1,5\n", {}, "Line 302 has '1,5'"),
        ("x\n7\n1 234\n8\n9\n", {}, "Line 3 has '1 234'…data.thousands"),
        ("x;y\n1,5;1\n2.5;2\n", {}, "Line 2 has '1,5'…Line 3 has '2.5'"),
        ("x\n1.5\n", {"decimal": ","}, "Line 2…data.decimal"),
        ("x,y\n1,\n2,3\nNA,4\n", {}, "lines 2, 4…data.missing=drop"),
        ("NA\n1\n2\n", {}, "line 1…data.missing=drop"),
        ("x,y\n1,\n2,\n", {"columns": "y", "missing": "drop"}, "Every row lacks"),
        ("x\n1\n-inf\n", {"missing": "drop"}, "Line 3…infinite"),
        ("x\n1\n1e999\n", {}, "Line 3…infinite"),
        ("x\n1\n10²\n3\n", {}, "Line 3 has '10²'…not a number"),
        ("x\n<5\n2\n3\n", {}, "Line 2 has '<5'…not a number"),
        ("x,y\nfew,1\n2,3\n4,5\n", {}, "Line 2 has 'few'"),
        ("x,y\n5%,1\n6%,2\n", {}, "Line 2 has '5%'"),
        ("Taxon name,Number seen\noak,some\nash,2\nelm,3\n", {}, "line 1…line 2"),
        ("<5\n2\n3\n", {}, "Line 1…header or data"),
        ("oak,3\nash,4\n", {}, "Line 1…data.header=false"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {}, "Line 1…data.header=1"),
        ("x,y\ncm,kg\n1,2\n3,4\n", {}, "Line 2…row of units…data.header"),
        ("x,y\ncm,kg\n1,2\n3,4\n", {"columns": "x"}, "Line 2 has 'cm'"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", {}, "Line 1…4 fields"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", {"columns": "y"}, "Line 2…4 field"),
        ("x,n\n1,-2\n2,3\n", {"counts": "n"}, "Line 2…negative"),
        ("x,n\n1,0.25\n2,0.75\n", {"counts": "n"}, "Line 2 has 0.25…proportions"),
        ("x,n\n1,0\n2,0\n", {"counts": "n"}, "Every frequency"),
        ("x,n\n1,1e300\n2,1\n", {"counts": "n"}, "total frequency…limit"),
        ("x,n\n1,2\n2,3\nTotal,5\n", {"counts": "n", "missing": "drop"}, "Line 4…Delete"),
        ("t,a\noak,2\nTOTAL:,2\nash,3\n", {"columns": "a"}, "Line 3…total"),
        ("t,a\noak,2\nash,3\nTotal reads,5\n", {"columns": "a"}, "Line 4…total"),
        ("x,y\n1,2\n3\n4,5\n6,7\n", {}, "Line 3…1 field"),
        ("x,y\n1,2\n3,1,234\n4,5\n6,7\n", {"columns": "x"}, "Line 3…3 field"),
        ('t,x\na,1\n"b,2\nc,3\nd,4\n', {}, "Line 3…quotation mark"),
        ('t,x\na,1\n",2\n",3\nd,4\n', {}, "Line 3…quotation mark"),
        ("x,x\n1,2\n", {}, "Columns 1 and 2"),
        ("x,x\n1,2\n", {"columns": "x"}, "Columns 1 and 2"),
        ("taxa,b\n1,2\n", {"columns": "taxs"}, "Did you mean 'taxa'"),
        ("1 2\n3 4\n", {"columns": "x"}, "no header"),
        ("x,y\n1,2\n", {"columns": 0}, "from 1 to 2"),
        ("x,y\n1,2\n", {"columns": []}, "data.columns is empty"),
        ("t,1,2\noak,3,4\n", {"columns": 2, "header": True}, "named '2'…position 2"),
        ("x,y\n1,2\n", {"columns": "x", "counts": "x"}, "used twice"),
        ("x,y\n1,2\n", {"drop_zeros": True}, "one sample's column"),
        ("x\n0\n0\n", {"drop_zeros": True}, "all zeros"),
        ("a,b\nc,d\ne,f\n", {}, "No column of numbers"),
        ("x,y\n", {}, "no rows"),
        ("", {}, "empty"),
        (" \n,,\n", {}, "empty"),
        (bytes(range(256)), {}, "not a table"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"x\n\xe9\n", {"encoding": "utf-8"}, "data.encoding"),
        ("x\n1\n", {"encoding": "klingon"}, "data.encoding"),
        ("x\n1\n", {"missing": "dorp"}, "Did you mean 'drop'"),
        ("x\n1\n", {"header": 0}, "from 1"),
        ("x\n1\n", {"header": 9}, "data.header=9"),
        ("x\n1\n", {"delimiter": "::"}, "data.delimiter"),
        ("x\n1\n", {"decimal": ",", "thousands": ","}, "must differ"),
        ("x\n1\n", {"sheet": "a"}, "data.sheet"),
        (" ".join(["1.5"] * 501), {}, "501, above the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refuses(read, text, options, message):
    with pytest.raises(InputError, match=".*".join(map(re.escape, message.split("…")))) as error:
        read(text, **options)
    assert "\n" not in str(error.value) and len(str(error.value)) < 260


def test_a_clean_file_has_no_notes(read):
    table = read(CLEAN, counts="TAXA")
    assert (table.columns, table.lines.tolist(), table.notes) == (["âge"], [2, 3, 4], [])


def test_a_frequency_table_is_kept_as_it_is(read):
    table = read("x,n\n9,500000000\n1,0\n9,2\n4,7\n", counts="n")
    assert table.data.tolist() == [9, 1, 9, 4]
    assert table.counts.tolist() == [500_000_000, 0, 2, 7]


def test_lines_and_notes_follow_the_file(read):
    text = 'Survey\n\ntaxon,A,B\n"oak\ntree",3,1\n\nash,0,2\nelm,NA,3\nérable,5,\n'
    table = read(text.encode("cp1252"), columns="a", missing="drop", drop_zeros=True)
    assert (table.data.tolist(), table.lines.tolist()) == ([3, 5], [4, 9])
    for said in ("cp1252", "'Survey'", "1 empty row(s): line 6", "line 8", "1 row(s) where 'A'"):
        assert said in " ".join(table.notes)


def test_an_empty_line_in_one_column_is_an_empty_row(read):
    table = read("x\n1\n\n2\n")
    assert table.data.tolist() == [1, 2] and table.notes == ["Skipped 1 empty row(s): line 3."]


def test_regression_columns(read):
    text = "id,Dose,site,y,Body mass\n1,0.5,a,3,10\n2,1.5,b,4,20\n"
    table = read(text, response="Y")
    X, y = table.data
    pd.testing.assert_frame_equal(X, pd.DataFrame({"Dose": [0.5, 1.5], "Body mass": [10.0, 20]}))
    assert y.tolist() == [3, 4] and "'id'" in table.notes[0] and "'site'" in table.notes[0]
    assert list(read(text, response="y", columns="bodymass").data[0]) == ["Body mass"]


def test_paths(tmp_path):
    folder = tmp_path / "Relevés [2024] (a, b)"
    folder.mkdir()
    with pytest.raises(InputError, match="is a folder"):
        read_table(folder)
    with pytest.raises(InputError, match="does not exist"):
        read_table(folder / "a.CSV")
    (folder / "a.CSV").write_text("x\n1\n")
    assert read_table(str(folder / "a.CSV")).data.tolist() == [1]


def test_limits_on_rows_and_bytes(read, monkeypatch):
    monkeypatch.setattr("sbi_rui.tables.sizes.MAX_ROWS", 10)
    with pytest.raises(InputError, match=r"lines.*limit of 10"):
        read("1\n" * 1000)
    monkeypatch.setattr(formats, "MAX_BYTES", 10)
    with pytest.raises(InputError, match=r"bytes.*limit of 10"):
        read("1\n" * 10)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.integers(1, 10**6)),
        min_size=1,
        max_size=8,
    ),
    marks=st.sampled_from([",.", "\t.", " .", ";,", "\t,", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    index=st.booleans(),
)
def test_round_trip(tmp_path_factory, rows, marks, encoding, line_end, index):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    frame = pd.DataFrame(rows, columns=["größe", "n"])
    written = frame.set_axis([f"r{i}" for i in frame.index]).rename_axis("name")
    written.to_csv(
        path,
        sep=marks[0],
        decimal=marks[1],
        encoding=encoding,
        lineterminator=line_end,
        index=index,
    )
    try:
        table = read_table(path, counts="n")
    except InputError as error:
        assert "ambiguous" in str(error)
        table = read_table(path, counts="n", decimal=marks[1])
    assert list(zip(table.data, table.counts, strict=True)) == rows


def test_a_row_without_any_answer_is_left_out_with_a_note(tmp_path):
    (path := tmp_path / "items.csv").write_text("a,b\n-,-\nyes,1\nno,\nyes,2\n,1\n")
    table = read_table(path, items=True)
    assert len(table.data) == 4 and any("1 row(s) with no answer" in own for own in table.notes)
