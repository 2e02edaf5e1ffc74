"""Archives, Stata, workbooks' marks, Parquet's types, factors, and tables with a row a sample."""

import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sbi_rui import InputError, read_table

FRAME = pd.DataFrame({"x": np.arange(8) / 2, "arm": ["none", "mild"] * 4, "y": np.arange(8) % 3})


def written(folder, content, name="t.txt"):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(folder, **members):
    with zipfile.ZipFile(path := folder / "t.zip", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "name", ["csv", "csv.gz", "csv.zip", "csv.bz2", "csv.xz", "dta", "dta.gz", "xlsx", "parquet"]
)
def test_each_format_gives_the_same_regression(tmp_path, name):
    path = tmp_path / f"t.{name}"
    write = {"csv": "to_csv", "dta": "to_stata", "xlsx": "to_excel", "parquet": "to_parquet"}
    getattr(FRAME, write[name.split(".")[0]])(path)
    x, y = read_table(path.rename(tmp_path / "no suffix"), response="y").data
    assert x.astype({"arm": object}).equals(FRAME[["x", "arm"]].astype({"arm": object}))
    assert y.tolist() == FRAME.y.tolist()


def test_an_archive_holds_one_table_within_the_limit(tmp_path, monkeypatch):
    litter = {"__MACOSX/._a.csv": "?", "d/": "", "d/a.csv": "n\n1\n2\n"}
    assert read_table(zipped(tmp_path, **litter)).data.tolist() == [1, 2]
    with pytest.raises(InputError, match=r"holds 2 files \(a, b\)"):
        read_table(zipped(tmp_path, a="1\n", b="2\n"))
    with pytest.raises(InputError, match="another archive"):
        read_table(zipped(tmp_path, a=gzip.compress(b"1\n2\n")))
    monkeypatch.setattr("sbi_rui.tables.sizes.MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked size"):
        read_table(written(tmp_path, gzip.compress(b"1\n" * 1000)))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "R data"),
        (b"$FL2@(#) IBM", "SPSS"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60\xb3", "SAS"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"ARROW1\0\0", "Feather"),
        (b"\x80\x04\x95", "pickle"),
        (b'[{"x": 1}, {"x": 2}]', "JSON"),
        (b"<html><table><td>1", "HTML"),
        (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\0"), "tar archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(tmp_path, content, name):
    with pytest.raises(InputError, match=name):
        read_table(written(tmp_path, content))


def test_statas_value_labels_make_a_factor_but_not_of_the_response(tmp_path):
    labels = {"x": {0: "low", 1: "high"}, "y": {0: "no", 1: "yes"}, "age": {99: "refused"}}
    frame = pd.DataFrame({"x": [0, 1, 1, 0], "y": [1, 1, 0, 0], "age": [30, 40, 50, 99]})
    frame.to_stata(path := tmp_path / "t.dta", value_labels=labels, write_index=False)
    table = read_table(path, response="y")
    assert list(table.data[0].x.cat.categories) == ["low", "high"]
    assert table.data[1].tolist() == [1, 1, 0, 0] and "'refused'" in table.notes[0]
    assert read_table(path, formula="y ~ x").data.y.tolist() == [1, 1, 0, 0]


def test_a_formula_without_a_saved_value_is_refused_where_it_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 5], [2, 6], [3, "=B2+B3"], [4, 8]):
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    book.save(path := tmp_path / "t.xlsx")
    table = read_table(path, columns="a")
    assert (
        table.data.tolist() == [1, 2, 3, 4]
        and "hidden row(s) were read too: row 3" in table.notes[0]
    )
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def saved_as(value):
        return zipped(
            tmp_path, **{n: re.sub(b"<v ?/>|<v></v>", value, p) for n, p in parts.items()}
        )

    assert read_table(saved_as(b"<v>11</v>"), columns="b").data.tolist() == [5, 6, 11, 8]
    for file in (path, saved_as(b"<v>0</v>")):  # XlsxWriter puts 0 for every formula
        for options in ({}, {"columns": "b", "missing": "drop"}):
            with pytest.raises(InputError, match="Cell B4 has a formula with no saved value"):
                read_table(file, **options)


def test_parquets_index_periods_and_dates_are_not_data(tmp_path):
    frame = FRAME.assign(
        month=pd.period_range("2020-01", periods=8, freq="M"),
        day=pd.to_datetime(["2020-01-01", "2020-01-02"] * 4),
        site=pd.Categorical([3, 1] * 4),
    ).set_axis(pd.Index([5, 3, 9, 1, 2, 7, 8, 4], name="plot"))
    frame.to_parquet(path := tmp_path / "t.parquet")
    table = read_table(path, response="y")
    assert table.columns == ["x", "arm", "site"] and "Read as factors: arm, site." in table.notes
    assert read_table(path, columns="x", groups="plot").groups.tolist() == frame.index.tolist()
    with pytest.raises(InputError, match="holds periods"):
        read_table(path, columns="month")


def test_a_bad_value_in_parquet_spoils_only_its_column(tmp_path):
    when = pa.array([0, 2**62, 5]).cast(pa.timestamp("ms"))
    text = pa.array([b"a", b"\xff", b"c"]).view(pa.string())
    pq.write_table(pa.table({"x": [1, 2, 3], "when": when, "text": text}), path := tmp_path / "t")
    assert read_table(path).data.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="Column 'when' has a value that cannot be read"):
        read_table(path, columns="when")


def test_words_are_factors_but_labels_dates_and_amounts_are_not(tmp_path):
    rows = [
        f"p{k},2020-01-0{k % 2 + 1},{'<25' if k % 2 == 0 else '25-29'},{k % 3},{k}"
        for k in range(9)
    ]
    path = written(tmp_path, "\n".join(["name,day,age,kids,y", *rows, "q,2020-01-01,NA,3+,1"]))
    table = read_table(path, formula="y ~ age + C(kids)", groups="day", missing="drop")
    assert list(table.data.age.cat.categories) == ["25-29", "<25"] and len(set(table.groups)) == 2
    for options, message in [
        ({"formula": "y ~ kids"}, r"'3\+' in column 'kids', which is not a number"),
        ({"formula": "y ~ agee"}, "Did you mean 'age'"),
        ({"response": "y", "columns": "day"}, "not a number"),
        ({"response": "y", "columns": "age"}, "missing on line 11"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path, **options)
    table = read_table(written(tmp_path, "\n".join(["name,day,age,kids,y", *rows])), response="y")
    assert table.columns == ["age", "kids"]
    assert "'name' (labels), 'day' (dates or times)" in table.notes[0]


@pytest.mark.parametrize("quotes", ["''", "“”", "‘’", "„“", "«»", "``"])
@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_names_in_any_quotes(tmp_path, quotes, delimiter):
    header = delimiter.join(name.join(quotes) for name in ("plot a", "Ann's, wet"))
    table = read_table(written(tmp_path, f"{header}\n1{delimiter}2\n3{delimiter}4\n"))
    assert table.columns == ["plot a", "Ann's, wet"] and table.data.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("template", ['"{}" "{}" {} "{}"', "{}\t{}\t{}\t{}"])
def test_write_table_with_text_columns(tmp_path, template):
    header = '"genus" "n" "note"' if '"' in template else "genus\tn\tnote"
    rows = [template.format(f"asv{k}", "Poa", 10 * k, "seen twice") for k in range(1, 5)]
    assert read_table(written(tmp_path, "\n".join([header, *rows]))).data.tolist() == [
        10,
        20,
        30,
        40,
    ]


@pytest.mark.parametrize("options", [{}, {"columns": "mass"}])
@pytest.mark.parametrize("units", ["cm,kg", "(cm),[mg/dL]", "m/s,%"])
def test_a_row_of_units_is_called_that(tmp_path, units, options):
    with pytest.raises(InputError, match=r"Line 2 .* is a row of units"):
        read_table(written(tmp_path, f"height,mass\n{units}\n1,2\n3,4\n5,6\n"), **options)


@pytest.mark.parametrize("taxa", [5, 30_000])
@pytest.mark.parametrize("style", ["mothur", "write.csv", "write.table"])
def test_one_sample_of_a_table_with_a_row_a_sample(tmp_path, style, taxa):
    values = np.random.default_rng(0).poisson(2, (3, taxa))
    head, row, delimiter = {
        "mothur": ("label\tGroup\tnumOtus\t", f"0.03\t{{}}\t{taxa}\t", "\t"),
        "write.csv": ('"",', '"{}",', ","),
        "write.table": ("", '"{}" ', " "),
    }[style]
    lines = [head + delimiter.join(f'"Otu{j}"' for j in range(taxa))]
    lines += [
        row.format(n) + delimiter.join(map(str, v)) for n, v in zip("abc", values, strict=True)
    ]
    table = read_table(written(tmp_path, "\n".join(lines)), row="b", drop_zeros=True)
    assert table.data.tolist() == values[1][values[1] > 0].tolist()


def test_a_samples_row_is_found_or_refused(tmp_path):
    path = written(tmp_path, "sample,habitat,a,b,c\n3,wet,1,2,3\n1,dry,4,x,6\n9,wet,7,8,9\n")
    assert read_table(path, row="3").data.tolist() == [1, 2, 3]
    assert read_table(path, row=2, columns=["a", "c"]).data.tolist() == [4, 6]
    for row, message in [
        (3, "could be the one named '3'"),
        ("wet", "is on lines 2, 4"),
        ("dry", "Column 4 has 'x', which is not a number"),
        ("pond", "Unknown row 'pond'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path, row=row)
    with pytest.raises(InputError, match="Column 4 has 'Total', so it looks like a total"):
        read_table(written(tmp_path, "site,a,b,Total\np,1,2,3\nq,3,4,7\n"), row="p")


def test_levels_that_look_alike_are_noted(tmp_path):
    table = read_table(written(tmp_path, "arm,y\n" + "drug,1\nDrug.,2\n" * 3), response="y")
    assert "'Drug.' and 'drug' were read as different labels" in table.notes[0]
