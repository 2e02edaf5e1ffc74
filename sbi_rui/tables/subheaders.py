"""Rows below the header that describe its columns, as in SurveyMonkey's and Qualtrics's exports."""

import re
from collections import Counter
from collections.abc import Sequence

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import Row, name_key, quoted
from sbi_rui.tables.numerals import is_date, is_missing, is_nearly_a_number, is_number, is_unit

__all__ = ["Likeness", "count_subheaders", "refuse_subheader", "with_item_names"]

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")  # Qualtrics's third line
_PLACEHOLDERS = {"Response", "Open-Ended Response"}  # in SurveyMonkey's second
_RESPONDENT = re.compile(r"(?:respondent)?[_.]?id")
_QUESTION = re.compile(r".*[?:]|\S+(?:\s+\S+){3,}")
_MOST_COLUMNS = 300  # that are looked at
# A row is foreign if an observation would be as unlike the others less often than this. Higher
# values refuse more first rows of rare answers, and lower ones miss more headers of short tables.
_CHANCE = 0.01
_ASKING = 0.05  # how often a new answer would end in a question mark, where no other does
_VALUE, _GAP = "\0value", "\0gap"


class Likeness:
    """How a row compares with those below it, column by column.

    Attributes:
        alike: the columns where its word occurs below too.
        unlike: those where it does not.
        has_values: whether it has a number or a date in a column of them.
        chance: how often an observation would be so new, by Good and Turing's estimate.
    """

    def __init__(self, row: Row, below: Sequence[Row]) -> None:
        self.alike: list[int] = []
        self.unlike: list[int] = []
        self.has_values = False
        self.chance = 1.0
        for j, kind in enumerate(map(_kind, row.cells[:_MOST_COLUMNS])):
            kinds = Counter(_kind(lower_row.at(j)) for lower_row in below)
            if kind == _VALUE and 2 * kinds[_VALUE] >= len(below) - kinds[_GAP]:
                self.has_values = True
                return
            if kind not in kinds:
                self.chance *= (1 + list(kinds.values()).count(1)) / (1 + len(below))
                if kind.endswith("?") and not any(lower_kind.endswith("?") for lower_kind in kinds):
                    self.chance *= _ASKING
            if kind != _GAP:
                (self.alike if kind in kinds else self.unlike).append(j)

    @property
    def is_foreign(self) -> bool:
        return not self.has_values and len(self.unlike) > len(self.alike) and self.chance < _CHANCE


def _kind(cell: str) -> str:
    if is_missing(cell):
        return _GAP
    return _VALUE if is_number(cell) or is_nearly_a_number(cell) or is_date(cell) else cell


def count_subheaders(rows: Sequence[Row]) -> int:
    """How many rows after the first bear a sure mark of being further lines of that header."""
    for count, row in enumerate(rows[1:3], 1):
        if any(map(_IMPORT_ID.match, row.cells[:_MOST_COLUMNS])):
            return count
    if len(rows) < 3 or rows[0].is_comment:
        return 0
    header, row, *below = rows
    return int(_is_surveymonkeys(header, row, below) or _repeats_a_name(header, row, below))


def _is_surveymonkeys(header: Row, row: Row, below: Sequence[Row]) -> bool:
    """It has no respondent. It says "Response" below a question, or names the question's items,
    above which the header is empty but for the first."""
    filled = [j for j, cell in enumerate(row.cells[:_MOST_COLUMNS]) if cell]
    placeholders = [
        j
        for j in filled
        if header.at(j) and row.at(j) in _PLACEHOLDERS
        if all(lower_row.at(j) != row.at(j) for lower_row in below)
    ]
    names = enumerate(header.cells[:_MOST_COLUMNS])
    ids = [j for j, name in names if not row.at(j) and _RESPONDENT.fullmatch(name_key(name))]
    if not ids:
        return bool(filled) and placeholders == filled
    items = [j for j in filled if not header.at(j) and _kind(row.at(j)) != _VALUE]
    return bool(placeholders) or (bool(items) and all(lower_row.at(ids[0]) for lower_row in below))


def _repeats_a_name(header: Row, row: Row, below: Sequence[Row]) -> bool:
    """As Qualtrics has "Start Date" below "StartDate", beside the text of each question."""
    pairs = [(header.at(j), cell) for j, cell in enumerate(row.cells[:_MOST_COLUMNS])]
    repeats = {j for j, (name, cell) in enumerate(pairs) if name_key(name) == name_key(cell) != ""}
    if not repeats or len(pairs) < 2 or any(cell and not name for name, cell in pairs):
        return False
    likeness = Likeness(row, below)
    return likeness.is_foreign and not repeats.isdisjoint(likeness.unlike)


def with_item_names(header: Row, second: Row) -> Row:
    """A question that spans several columns names each by its item, or by both where two
    questions share an item."""
    width = max(len(header.cells), len(second.cells))
    is_later_item = [j > 0 and not header.at(j) and bool(second.at(j)) for j in range(width + 1)]
    uses = Counter([*header.cells, *second.cells])
    names: list[str] = []
    question = ""
    for j in range(width):
        question, item = header.at(j) or question, second.at(j)
        if item and item not in _PLACEHOLDERS and (is_later_item[j] or is_later_item[j + 1]):
            names.append(item if uses[item] == 1 else f"{question} - {item}")
        else:
            names.append(header.at(j))
    return Row(header.line, names)


def refuse_subheader(header: Row, rows: Sequence[Row], unit: str) -> None:
    """The first of the rows has no mark of a header. It may still be like none of the others."""
    if len(rows) < 2 or not (likeness := Likeness(rows[0], rows[1:])).is_foreign:
        return
    row, j = rows[0], likeness.unlike[0]
    if len(likeness.unlike) == 1 and not _QUESTION.fullmatch(row.at(j)):
        return  # one rare word is usual at the top of a sorted table
    cell = f"{unit.title()} {row.line} has {quoted(row.at(j))} in column {quoted(header.at(j))}"
    if all(is_unit(row.at(k)) for k in likeness.unlike):
        raise InputError(f"{cell}, so it is a row of units. Delete that row.")
    raise InputError(
        f"{cell}, and is unlike the rows below, so it looks like a second header line. Delete it, "
        "or set data.header to its number. If it is an observation, move it further down."
    )
