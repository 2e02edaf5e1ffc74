"""A header of several lines, and comments around it, are not data."""

import numpy as np
import pandas as pd
import pytest

from sbi_rui import InputError, read_table

N = 40
ANSWERS = {
    "words": np.random.default_rng(1).choice(["Agree", "Disagree"], (N, 3)).tolist(),
    "numbers": np.random.default_rng(2).integers(1, 6, (N, 3)).tolist(),
}
QUESTIONS = ["Do you walk?", "Do you cycle?", "Do you drive?"]
NAMES = ["Q1", "Q2", "Q3"]
QUALTRICS = [["StartDate", "ResponseId", *NAMES], ["Start Date", "Response ID", *QUESTIONS]]
IMPORT_IDS = [f'{{"ImportId":"QID{k}","timeZone":"UTC"}}' for k in range(5)]
MONKEY = ["Start Date", "Respondent ID"]
EXPORTS = {  # the header's lines, and the names of the answers
    "Qualtrics": ([*QUALTRICS, IMPORT_IDS], NAMES),
    "Qualtrics for Excel": (QUALTRICS, NAMES),
    "with a title": ([["Travel survey", "2024", "", "", ""], *QUALTRICS, IMPORT_IDS], NAMES),
    "SurveyMonkey": ([[*MONKEY, *NAMES], ["", "", *["Response"] * 3]], NAMES),
    "a matrix": (
        [[*MONKEY, "Q1", "How often?", ""], ["", "", "Response", "Bus", "Train"]],
        ["Q1", "Bus", "Train"],
    ),
    "items only": (
        [[*MONKEY, "How often?", "", ""], ["", "", "Car", "Bus", "Train"]],
        ["Car", "Bus", "Train"],
    ),
}


def saved(path, rows):
    frame = pd.DataFrame(rows)
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, header=False, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("export", EXPORTS)
def test_a_surveys_export_gives_its_answers(tmp_path, export, kind, suffix):
    top, names = EXPORTS[export]
    rows = [[f"2024-03-01 10:{k:02}", f"R_{k}x", *row] for k, row in enumerate(ANSWERS[kind])]
    path = saved(tmp_path / f"survey.{suffix}", top + rows)
    for options in ({}, {"columns": names}, {"columns": [3, 4, 5]}):
        table = read_table(path, items=True, **options)
        assert table.data.to_numpy().tolist() == ANSWERS[kind] and table.columns == names
        assert table.lines[0] == len(top) + 1 and "part of the header" in " ".join(table.notes)


def lines(*top, kind="words"):
    return "\n".join([*top, *(",".join(map(str, row)) for row in ANSWERS[kind])])


def test_two_questions_with_the_same_items(read):
    text = "id,Now,,Then,\n,Bus,Car,Bus,Car\n" + "".join(f"{k},1,2,3,4\n" for k in range(5))
    assert read(text).columns == ["Now - Bus", "Now - Car", "Then - Bus", "Then - Car"]


@pytest.mark.parametrize("options", [{}, {"header": 1}, {"columns": ["Q2"]}])
def test_a_second_line_without_a_known_mark_is_refused(read, options):
    with pytest.raises(InputError, match=r"Line 2 has 'Do you walk\?'.*second header.*Delete"):
        read(lines("Q1,Q2,Q3", ",".join(QUESTIONS)), items=True, **options)


@pytest.mark.parametrize("first", ["Agree,Unsure,Agree", ",,Unsure", "Agree,Response,Agree"])
def test_a_rare_first_answer_is_data(read, first):
    table = read(lines("Q1,Q2,Q3", first, ",,Unsure"), items=True)
    assert table.lines[0] == 2 and len(table.data) == N + 2


def test_one_column_tells_a_question_from_a_rare_word(read):
    answers = "yes\nno\n" * 100
    assert len(read(f"Q1\nmaybe\n{answers}", items=True).data) == 201
    with pytest.raises(InputError, match="second header line"):
        read(f"Q1\nDo you walk?\n{answers}", items=True)


def test_questions_above_a_few_answers(read):
    with pytest.raises(InputError, match="second header line"):
        read("Q1,Q2\nDo you walk?,Do you cycle?\n" + "yes,no\nno,yes\n" * 2, items=True)


def test_a_column_may_be_named_inf(read):
    assert read("year,inf\n1990,5.5\n1991,4.2\n1992,3.1\n").columns == ["year", "inf"]


@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize(
    "top",
    [
        ["#Walks,Cycles,Drives", "#STRING,NUMBER,NUMBER", "#1,1,1", "Q1,Q2,Q3"],
        ["#Q1,Q2,Q3", "Q1,Q2,Q3"],
        ["# saved by,the lab,today", "# Q1,Q2,Q3"],
    ],
)
def test_comments_as_wide_as_the_table(read, top, kind):
    table = read(lines(*top, kind=kind), items=True)
    assert table.data.to_numpy().tolist() == ANSWERS[kind] and table.columns == NAMES


def test_a_comment_below_the_header(read):
    table = read(lines("Q1,Q2,Q3", "#q2:types,categorical,categorical"), formula="Q1 ~ Q2")
    assert table.data.to_numpy().tolist() == [row[:2] for row in ANSWERS["words"]]


@pytest.mark.parametrize("rest", ["b,2\nc,7\nd,4\n", "#2,2\n#3,7\n#4,4\n"])
@pytest.mark.parametrize("first", ["#1", "#N/A"])
def test_a_label_may_start_with_a_hash(read, first, rest):
    assert read(f"plot,y\n{first},5e-1\n{rest}").data.tolist() == [0.5, 2, 7, 4]


def test_a_header_of_words_above_a_last_column_that_is_mostly_empty(read):
    table = read("a,b,remark\n" + "yes,no,\nno,no,\nno,yes,\n" * 3, items=True, columns=[1, 2])
    assert table.columns == ["a", "b"] and len(table.data) == 9


def test_a_column_may_be_named_response(read):
    table = read("Assay 3,2024\n\ndose,Response\n1,5\n2,7\n4,8\n")
    assert table.columns == ["dose", "Response"]
