"""What each column is read as."""

from dataclasses import dataclass

from sbi_rui.core.errors import InputError
from sbi_rui.core.formulas import Syntax
from sbi_rui.core.limits import MAX_DIMENSION, refuse_above
from sbi_rui.tables.columns import data_columns, find_column
from sbi_rui.tables.grid import Cells, is_text, unknown_in_file
from sbi_rui.tables.numerals import all_numbers
from sbi_rui.tables.words import is_factor

__all__ = ["Asked", "Roles", "assign"]

Column = str | int


@dataclass(frozen=True)
class Asked:
    columns: list[Column] | None
    counts: Column | None
    response: Column | None
    groups: Column | None
    formula: Syntax | None
    trials: str | None
    items: bool

    @property
    def every(self) -> list[Column]:
        beside = (self.counts, self.response, self.groups, self.trials)
        return [*(self.columns or []), *(column for column in beside if column is not None)]


@dataclass(frozen=True)
class Roles:
    """`factors` are those of the `columns` that are read as words, and `labels` those of the
    others that a formula makes factors of."""

    columns: list[int]
    counts: int | None = None
    response: int | None = None
    groups: int | None = None
    factors: tuple[int, ...] = ()
    labels: tuple[int, ...] = ()
    may_lack: bool = False  # whether a row is kept though some of its `columns` are missing

    @property
    def numbers(self) -> list[int]:
        used = (*self.columns, self.counts, self.response)
        return [j for j in used if j is not None and j not in self.factors]

    @property
    def words(self) -> list[int]:
        return [*self.factors, *([] if self.groups is None else [self.groups])]


def assign(grid: Cells, asked: Asked, notes: list[str]) -> Roles:
    beside = [
        None if column is None else find_column(grid, column)
        for column in (asked.counts, asked.response, asked.groups)
    ]
    taken = [j for j in beside if j is not None]
    is_regression = asked.response is not None or asked.formula is not None
    if asked.formula is not None:
        chosen = _in_formula(grid, asked, asked.formula, taken, notes)
    elif asked.columns is None:
        only_words = asked.items and not _has_items_in_numbers(grid, taken)
        chosen = data_columns(grid, taken, is_regression or only_words, notes)
    else:
        chosen = [find_column(grid, column) for column in asked.columns]
    if asked.trials is not None and (trials := find_column(grid, asked.trials)) not in chosen:
        chosen.append(trials)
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
    expressions = asked.formula.expressions.values() if asked.formula else ()
    named = {name for expression in expressions for name in expression.labels}
    has_words = is_regression or asked.items
    factors = tuple(j for j in chosen if has_words and _is_words(grid, j, asked, named))
    labels = tuple(j for j in chosen if grid.name(j) in named and j not in factors)
    return Roles(chosen, beside[0], beside[1], beside[2], factors, labels, asked.items)


def _has_items_in_numbers(grid: Cells, taken: list[int]) -> bool:
    """If so, a column of words is more likely a site or a name, and must be asked for."""
    try:
        return len(data_columns(grid, taken, False, [])) > 1
    except InputError:
        return False


def _is_words(grid: Cells, j: int, asked: Asked, labels: set[str]) -> bool:
    """C(…) takes a column that mixes numbers and words too, such as 1, 2 and 3+."""
    cells, name = grid.columns[j], grid.name(j)
    responses = (
        [expression.column for expression in asked.formula.response] if asked.formula else []
    )
    if name in (*responses, asked.trials):  # a labelled response keeps its codes
        return is_text(cells) and is_factor(grid, j) and not all_numbers(cells)
    if name in labels and is_text(cells) and (grid.is_typed or not all_numbers(cells)):
        return True
    return is_factor(grid, j)


def _in_formula(
    grid: Cells, asked: Asked, formula: Syntax, taken: list[int], notes: list[str]
) -> list[int]:
    if asked.response is not None or asked.columns is not None:
        raise InputError(
            "A formula names its own columns. Leave out data.response and data.columns."
        )
    names = [grid.name(j) for j in range(len(grid.columns))]
    for expression in formula.expressions.values():
        if expression.column is not None and expression.column not in names:
            raise unknown_in_file("column in the formula", expression.column, names)
    chosen = [find_column(grid, name) for name in formula.names if name in names]
    if formula.has_dot and len(chosen) < len(names):
        chosen += data_columns(grid, chosen + taken, True, notes)
    return sorted(chosen)
