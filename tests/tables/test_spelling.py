"""Labels keep their spelling, and stay apart, through decoding and cleaning."""

import pandas as pd
import pytest

from sbi_rui import InputError, read_table


def plots(labels, name="g"):
    return f"y,{name}\n" + "".join(f"{k % 9},{label}\n" for k, label in enumerate(labels * 10))


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Île", "Été", "Côte"]),
        ("cp1252", ["männlich", "weiblich"]),
        *[(encoding, ["é", "è", "ťa", "東京"]) for encoding in ("utf-8", "utf-16", "utf-32")],
        ("utf-8", ["é", "è", "b"]),
        ("utf-8", ["ÉTÉ", "Ø"]),
    ],
)
def test_the_usual_encodings_need_no_option(read, encoding, labels):
    assert read(plots(labels).encode(encoding), formula="y ~ g").data.g.tolist() == labels * 10


@pytest.mark.parametrize(
    ("encoding", "labels", "message"),
    [
        ("cp1250", ["b", "ťava", "Ťava"], "Line 3 has '1,�ava'"),
        ("cp1251", ["лес", "поле"], "Line 2"),
        ("cp932", ["東京", "大阪"], "Line 2"),
        ("utf-16-le", ["a", "b"], "byte-order mark"),
    ],
)
def test_another_encoding_is_asked_for(read, encoding, labels, message):
    content = plots(labels).encode(encoding)
    with pytest.raises(InputError, match=f"{message}.*data.encoding"):
        read(content, formula="y ~ g")
    assert read(content, formula="y ~ g", encoding=encoding).data.g.tolist() == labels * 10


def test_two_encodings_in_one_file_do_not_split_a_level(read):
    content = plots(["forest", "prés"]).encode() + "3,prés\n".encode("cp1252")
    with pytest.raises(InputError, match="Line 22 has '3,pr�s', which is not UTF-8"):
        read(content, formula="y ~ g")


@pytest.mark.parametrize("options", [{"columns": "łąka"}, {"formula": "y ~ łąka"}])
def test_a_name_lost_to_the_code_page_points_to_the_option(read, options):
    with pytest.raises(InputError, match=r"data\.encoding"):
        read(plots([1, 2], "łąka").encode("cp1250"), **options)


@pytest.mark.parametrize("signs", [["+", "-"], ["-", "--", "++"], ["+", "–"]])
def test_a_minus_opposite_a_plus_is_an_answer(read, signs):
    assert read(plots(signs), items=True, columns="g").data.g.tolist() == signs * 10


def test_quotes_within_a_label_stay_as_they_are(read):
    labels = ["Malus 'Gala'", "Malus ‘Gala’", "'Cox' seedling"]
    assert read(plots(labels), formula="y ~ g").data.g.tolist() == labels * 10


@pytest.mark.parametrize(
    ("stored", "labels"), [(["a", "a ", "b"], ["a", "a ", "b"]), (["a  ", "bc "], ["a", "bc"])]
)
def test_typed_text_is_trimmed_unless_that_merges_labels(tmp_path, stored, labels):
    pd.DataFrame({"g": stored * 2, "y": 1}).to_parquet(path := tmp_path / "a.parquet")
    assert read_table(path, formula="y ~ g").data.g.tolist() == labels * 2
