"""What each column is read as."""

import re
from dataclasses import dataclass

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.labels import variables_in
from sbi_rui.core.limits import MAX_DIMENSION, refuse_above
from sbi_rui.tables.columns import data_columns, find_column
from sbi_rui.tables.grid import Grid, is_text
from sbi_rui.tables.numerals import all_numbers
from sbi_rui.tables.words import is_factor, named_as_factor

__all__ = ["Asked", "Roles", "assign"]

Column = str | int


@dataclass(frozen=True)
class Asked:
    columns: list[Column] | None
    counts: Column | None
    response: Column | None
    groups: Column | None
    formula: str | None

    @property
    def every(self) -> list[Column]:
        beside = (self.counts, self.response, self.groups)
        return [*(self.columns or []), *(one for one in beside if one is not None)]


@dataclass(frozen=True)
class Roles:
    """`factors` are those of the `columns` that are read as words."""

    columns: list[int]
    counts: int | None = None
    response: int | None = None
    groups: int | None = None
    factors: tuple[int, ...] = ()

    @property
    def numbers(self) -> list[int]:
        used = (*self.columns, self.counts, self.response)
        return [j for j in used if j is not None and j not in self.factors]

    @property
    def words(self) -> list[int]:
        return [*self.factors, *([] if self.groups is None else [self.groups])]


def assign(grid: Grid, asked: Asked, notes: list[str]) -> Roles:
    beside = [
        None if one is None else find_column(grid, one)
        for one in (asked.counts, asked.response, asked.groups)
    ]
    taken = [j for j in beside if j is not None]
    is_regression = asked.response is not None or asked.formula is not None
    if asked.formula is not None:
        chosen = _in_formula(grid, asked, asked.formula, taken, notes)
    elif asked.columns is None:
        chosen = data_columns(grid, taken, is_regression, notes)
    else:
        chosen = [find_column(grid, one) for one in asked.columns]
    if not chosen and not is_regression:
        raise InputError("data.columns is empty. Name a column, or leave it out to use them all.")
    refuse_above(MAX_DIMENSION, len(chosen), "The number of columns to use (data.columns)")
    used = taken if asked.formula is not None else chosen + taken
    for j in [j for j in used if used.count(j) > 1][:1]:
        raise InputError(
            f"Column {grid.name(j)!r} is used twice. "
            "Give it once among data.columns, data.counts, data.groups and data.response."
        )
    grid.require_sound(chosen + taken)
    factors = tuple(j for j in chosen if is_regression and _is_words(grid, j, asked.formula or ""))
    return Roles(chosen, beside[0], beside[1], beside[2], factors)


def _is_words(grid: Grid, j: int, formula: str) -> bool:
    """C(…) takes a column that mixes numbers and words too, such as 1, 2 and 3+."""
    cells = grid.columns[j]
    if grid.name(j) == formula.partition("~")[0].strip():
        return is_text(cells) and is_factor(grid, j)  # a labelled response keeps its codes
    if named_as_factor(formula, grid.name(j)) and is_text(cells) and not all_numbers(cells):
        return True
    return is_factor(grid, j)


def _in_formula(
    grid: Grid, asked: Asked, formula: str, taken: list[int], notes: list[str]
) -> list[int]:
    if asked.response is not None or asked.columns is not None:
        raise InputError(
            "A formula names its own columns. Leave out data.response and data.columns."
        )
    names = [grid.name(j) for j in range(len(grid.columns))]
    chosen = [find_column(grid, name) for name in variables_in(formula, names, dot=False)]
    if len(variables_in(formula, names)) > len(chosen):  # a dot stands for the other columns
        chosen += data_columns(grid, chosen + taken, True, notes)
    for word in [word for word in _bare_words(formula) if word not in names]:
        raise unknown_name("column in the formula", word, names)
    return sorted(chosen)


def _bare_words(formula: str) -> list[str]:
    """Names outside all brackets, which can only be columns."""
    text, before = re.sub(r"`[^`]*`", "", formula), None
    while text != before:
        text, before = re.sub(r"[\w.]*(?:\([^()]*\)|\{[^{}]*\}|\[[^\[\]]*\])", " ", text), text
    return re.findall(r"(?<![\w.%])[^\W\d][\w.]*", text)
