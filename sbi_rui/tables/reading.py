"""Read observations, a frequency table or regression data from a file as people really save it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.formulas import Syntax
from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.columns import find_column
from sbi_rui.tables.decoding import decode
from sbi_rui.tables.delimited import read_delimited
from sbi_rui.tables.formats import opened
from sbi_rui.tables.grid import Cells
from sbi_rui.tables.numerals import decimal_mark, parse_columns
from sbi_rui.tables.roles import Asked, Roles, assign
from sbi_rui.tables.row_checks import as_frequencies, complete_rows, nonzero_rows
from sbi_rui.tables.sample_rows import row_as_column
from sbi_rui.tables.totals import refuse_labelled_total, refuse_unlabelled_total
from sbi_rui.tables.typed_tables import read_npy, read_parquet, read_stata
from sbi_rui.tables.words import as_words, merges_labels, note_lookalikes
from sbi_rui.tables.workbooks import read_workbook

__all__ = ["Table", "read_table"]

_SMALL_CODE = 10_000  # larger ones stay floats, whose powers cannot overflow in a user's hands


@dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` found.

    Attributes:
        data: float64, (n,) for one column or (n, d) for several. With a response, the pair of
            the covariates as a DataFrame and the response as (n,). With a formula, one DataFrame.
        counts: each row's frequency as int64 (n,), or None.
        columns: the names of the columns in `data`, or of the covariates.
        lines: each row's line or row number in the file, counting from 1; with `row`, its column.
        notes: sentences about whatever was skipped, dropped or inferred.
        groups: each row's label, or None.
    """

    data: np.ndarray | pd.DataFrame | tuple[pd.DataFrame, np.ndarray]
    counts: np.ndarray | None
    columns: list[str]
    lines: np.ndarray
    notes: list[str]
    groups: np.ndarray | None = None


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    counts: str | int | None = None,
    response: str | int | None = None,
    formula: str | None = None,
    trials: str | None = None,
    items: bool = False,
    groups: str | int | None = None,
    row: str | int | None = None,
    missing: str = "error",
    drop_zeros: bool = False,
    sheet: str | int | None = None,
    header: bool | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read delimited text, an xlsx workbook, Parquet, Stata or npy, compressed or not.

    A column is given by its name, in any case and spacing, or by its position from 1. Where the
    file can be read in two ways, an `InputError` names the line and the option that decides it.

    Args:
        path: the file.
        columns: the observations, or the covariates. By default all other columns of numbers, and
            for a regression those of words too, which are factors.
        counts: the column with each row's frequency.
        response: the column to regress on the others.
        formula: read the columns that this formula names. It is not evaluated here.
        trials: the column of a logistic regression's trials, to keep beside the covariates.
        items: read a questionnaire, as one DataFrame. Answers may be words, or be missing.
        groups: the column that labels rows that belong together.
        row: one sample, by name or position, of a table that has a row for each sample.
        missing: "error" refuses rows with a missing value, and "drop" drops them.
        drop_zeros: drop the zeros of a single column, such as the taxa absent from a sample.
        sheet: a workbook's sheet, by name or position. By default the first with numbers.
        header: the header's line number, True if there is one, or False if there is none.
        delimiter: a character, or "comma", "semicolon", "tab", "space" or "pipe".
        decimal: "." or ",".
        thousands: a comma, point, space or apostrophe.
        encoding: such as "cp1250", for a file that is not in UTF-8, UTF-16, UTF-32 or cp1252.
    """
    _check_options(missing, drop_zeros, header)
    mark = decimal_mark(decimal, thousands)
    syntax = None if formula is None else Syntax.of(formula)
    asked = Asked(_as_list(columns), counts, response, groups, syntax, trials, items)
    notes: list[str] = []
    names = [str(column) for column in asked.every if not _is_position(column)]
    if syntax is not None:
        names += filter(None, (term.column for term in syntax.expressions.values()))
    beside = any(column is not None for column in (counts, response, groups, formula))
    if row is not None and beside:
        raise InputError(
            "data.row reads one sample. Leave out counts, response, groups and formula."
        )

    with opened(path, notes) as (file, kind):
        if sheet is not None and kind != "xlsx":
            raise InputError(
                "data.sheet is set, but the file is not an xlsx workbook. Leave it out."
            )
        if kind == "text":
            grid = read_delimited(
                decode(file.read_bytes(), encoding, notes),
                delimiter=delimiter,
                marks=(decimal or "") + (thousands or "") + ("," if mark == "," else ""),
                several=beside or row is not None or _reaches_past_first(asked.every),
                header=header,
                names=names,
                notes=notes,
            )
        elif kind == "xlsx":
            grid = read_workbook(file, sheet, header, names, notes)
        elif kind == "dta":
            grid = read_stata(file, notes)
        else:
            grid = read_parquet(file) if kind == "parquet" else read_npy(file)
    refuse_above(MAX_ROWS, len(grid.lines), "The number of rows in the file")

    if row is not None:
        taxa = [find_column(grid, column) for column in asked.columns or ()]
        grid = row_as_column(grid, row, taxa or None, notes)
    refuse_labelled_total(grid)
    roles = assign(grid, asked, notes) if row is None else Roles([0])
    if drop_zeros and (len(roles.columns) != 1 or response is not None or formula is not None):
        raise InputError(
            "data.drop_zeros is for one sample's column, without data.response. "
            "Name that one column in data.columns."
        )
    table = _extract(grid, roles, mark, missing, drop_zeros, formula is not None, notes)
    if formula is not None or (items and response is None):
        return replace(table, data=_with_whole_numbers(table.data))
    return _as_observations(table) if response is None else table


def _check_options(missing: str, drop_zeros: bool, header: bool | int | None) -> None:
    if missing not in ("error", "drop"):
        raise unknown_name("data.missing", missing, ["error", "drop"])
    if drop_zeros not in (True, False):
        raise InputError(f"data.drop_zeros must be true or false, not {drop_zeros!r}.")
    if header is not None and (not isinstance(header, int | np.integer) or header < 0):
        raise InputError(f"data.header must be true, false or a line number, not {header!r}.")
    if header == 0 and header is not False:  # to pandas, 0 means the first line
        raise InputError("data.header counts lines from 1. For no header, set data.header=false.")


def _as_list(columns: str | int | Iterable[str | int] | None) -> list[str | int] | None:
    if columns is None:
        return None
    wanted = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
    return list(wanted)


def _is_position(column: str | int) -> bool:
    """Whether it could be one. A larger number, such as a year, is more likely a name."""
    return str(column).isdecimal() and int(column) < 1000


def _reaches_past_first(asked: list[str | int]) -> bool:
    return len(asked) > 1 or any(_is_position(column) and int(column) > 1 for column in asked)


def _extract(
    grid: Cells,
    roles: Roles,
    decimal: str | None,
    missing: str,
    drop_zeros: bool,
    keeps_types: bool,
    notes: list[str],
) -> Table:
    """With the columns as a DataFrame."""
    numbers = parse_columns(grid, roles.numbers, decimal, notes)
    refuse_unlabelled_total(grid, numbers, decimal, notes)
    lossy = [j for j in roles.labels if merges_labels(grid, j, numbers[j])]
    roles = replace(roles, factors=(*roles.factors, *lossy))
    words = {j: as_words(grid, j) for j in roles.words}
    for j, labels in words.items():
        note_lookalikes(grid.name(j), labels, notes)
    gaps = {j: pd.isna(column) for j, column in (words | numbers).items()}
    is_blank = np.all([gaps[j] for j in roles.columns], axis=0) & roles.may_lack
    if roles.may_lack and missing != "drop":
        gaps = {j: gap & (j not in roles.columns) & ~is_blank for j, gap in gaps.items()}
        if is_blank.any():
            notes.append(f"Left out {is_blank.sum():,} row(s) with no answer at all.")
    keep = complete_rows(grid, gaps, missing, notes) & ~is_blank
    if drop_zeros:
        keep = nonzero_rows(grid, roles.columns[0], numbers[roles.columns[0]], keep, notes)
    counts = None
    if roles.counts is not None:
        counts = as_frequencies(grid, roles.counts, numbers[roles.counts], keep)
    groups = None if roles.groups is None else np.asarray(words[roles.groups][keep])
    columns = {
        place: words[j][keep].remove_unused_categories() if j in roles.factors else numbers[j][keep]
        for place, j in enumerate(roles.columns)
    }
    for place, j in enumerate(roles.columns):  # whole numbers keep their type, and every digit
        if keeps_types and j not in roles.factors and pa.types.is_integer(grid.columns[j].type):
            columns[place] = _as_int64(grid.columns[j].filter(keep).to_numpy())
    if roles.factors:
        notes.append(f"Read as factors: {', '.join(map(grid.name, roles.factors))}.")
    names = [grid.name(j) for j in roles.columns]
    frame = pd.DataFrame(columns, range(keep.sum()), copy=False).set_axis(names, axis=1)
    data = frame if roles.response is None else (frame, numbers[roles.response][keep])
    return Table(data, counts, names, grid.lines[keep], notes, groups)


def _as_int64(values: np.ndarray) -> np.ndarray:
    return values if values.dtype == np.uint64 else values.astype(np.int64)


def _as_observations(table: Table) -> Table:
    matrix = np.array(table.data, dtype=np.float64, order="C")
    return replace(table, data=matrix[:, 0] if len(table.columns) == 1 else matrix)


def _with_whole_numbers(frame: Any) -> pd.DataFrame:
    """The levels of C(district) are then named 2 and 3, and not 2.0 and 3.0."""
    numbers = frame.select_dtypes("float")
    whole = ((numbers % 1 == 0) & (abs(numbers) < _SMALL_CODE)).all()
    return frame.astype(dict.fromkeys(numbers.columns[whole], np.int64))
