"""Read observations, a frequency table or regression data from a file as people really save it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.limits import MAX_DIMENSION, MAX_ROWS, refuse_above
from sbi_rui.tables.binary_tables import read_npy, read_parquet, read_workbook
from sbi_rui.tables.columns import data_columns, find_column
from sbi_rui.tables.decoding import decode
from sbi_rui.tables.delimited import read_delimited
from sbi_rui.tables.grid import MAX_BYTES, Grid
from sbi_rui.tables.numerals import decimal_mark, parse_columns
from sbi_rui.tables.row_checks import (
    as_frequencies,
    complete_rows,
    nonzero_rows,
    note_unlabelled_total,
    refuse_total_row,
)

__all__ = ["Table", "read_table"]

_SIGNATURES = {b"PK\x03\x04": "xlsx", b"PAR1\x15": "parquet", b"\x93NUMPY": "npy"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it, or if it comes from R, write it with write.csv",
    b"%PDF": "a PDF. Save the table as CSV or xlsx",
}


@dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` found.

    Attributes:
        data: float64, (n,) for one column or (n, d) for several. With a response, the pair of
            the covariates as a DataFrame and the response as (n,).
        counts: each row's frequency as int64 (n,), or None.
        columns: the names of the columns in `data`, or of the covariates.
        lines: each row's line or row number in the file, counting from 1.
        notes: sentences about whatever was skipped, dropped or inferred.
    """

    data: np.ndarray | tuple[pd.DataFrame, np.ndarray]
    counts: np.ndarray | None
    columns: list[str]
    lines: np.ndarray
    notes: list[str]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    counts: str | int | None = None,
    response: str | int | None = None,
    missing: str = "error",
    drop_zeros: bool = False,
    sheet: str | int | None = None,
    header: bool | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read delimited text, an xlsx workbook, Parquet or npy.

    A column is given by its name, in any case and spacing, or by its position from 1. Where the
    file can be read in two ways, an `InputError` names the line and the option that settles it.

    Args:
        path: the file.
        columns: the observations, or the covariates. By default all other columns of numbers.
        counts: the column with each row's frequency.
        response: the column to regress on the others.
        missing: "error" refuses rows with a missing value, and "drop" drops them.
        drop_zeros: drop the zeros of a single column, such as the taxa absent from a sample.
        sheet: a workbook's sheet, by name or position. By default the first with numbers.
        header: the header's line number, True if there is one, or False if there is none.
        delimiter: a character, or "comma", "semicolon", "tab", "space" or "pipe".
        decimal: "." or ",".
        thousands: a comma, point, space or apostrophe.
        encoding: such as "cp1250".
    """
    _check_options(missing, drop_zeros, header)
    mark = decimal_mark(decimal, thousands)
    wanted = _as_list(columns)
    asked = [*(wanted or []), *(one for one in (counts, response) if one is not None)]
    names = [str(one) for one in asked if not _is_position(one)]
    notes: list[str] = []

    file, kind = _identify(path)
    if sheet is not None and kind != "xlsx":
        raise InputError("data.sheet is set, but the file is not an xlsx workbook. Leave it out.")
    if kind == "text":
        grid = read_delimited(
            decode(file.read_bytes(), encoding, names, notes),
            delimiter=delimiter,
            marks=(decimal or "") + (thousands or "") + "," * (mark == ","),
            several=counts is not None or response is not None or _reaches_past_first(asked),
            header=header,
            names=names,
            notes=notes,
        )
    elif kind == "xlsx":
        grid = read_workbook(file, sheet, header, names, notes)
    else:
        grid = read_parquet(file) if kind == "parquet" else read_npy(file)
    refuse_above(MAX_ROWS, len(grid.lines), "The number of rows in the file")

    roles = _assign(grid, wanted, counts, response, notes)
    return _extract(grid, roles, mark, missing, drop_zeros, notes)


@dataclass(frozen=True)
class _Roles:
    columns: list[int]
    counts: int | None
    response: int | None

    @property
    def used(self) -> list[int]:
        return [j for j in (*self.columns, self.counts, self.response) if j is not None]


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
    return len(asked) > 1 or any(_is_position(one) and int(one) > 1 for one in asked)


def _identify(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file and its format, which its first bytes give more reliably than its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"data.path must be the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        if not file.is_file():
            problem = "is a folder" if file.is_dir() else "is not a regular file"
            problem = problem if file.exists() else "does not exist"
            raise InputError(f"'{file.absolute()}' {problem}. Set data.path to a table's file.")
        with file.open("rb") as stream:
            start = stream.read(8)
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}. Check data.path.") from None
    if not start:
        raise InputError(f"The file '{file}' is empty.")
    for signature, problem in _UNREADABLE.items():
        if start.startswith(signature):
            raise InputError(f"The file '{file}' is {problem}.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return file, kind
    if (kind := file.suffix[1:].lower()) in _SIGNATURES.values():
        return file, kind
    refuse_above(MAX_BYTES, file.stat().st_size, "The file's size in bytes")
    return file, "text"


def _assign(
    grid: Grid,
    wanted: list[str | int] | None,
    counts: str | int | None,
    response: str | int | None,
    notes: list[str],
) -> _Roles:
    tally, outcome = (None if one is None else find_column(grid, one) for one in (counts, response))
    if wanted is None:
        chosen = data_columns(grid, [j for j in (tally, outcome) if j is not None], notes)
    else:
        chosen = [find_column(grid, one) for one in wanted]
    if not chosen and outcome is None:
        raise InputError("data.columns is empty. Name a column, or leave it out to use them all.")
    refuse_above(MAX_DIMENSION, len(chosen), "The number of columns to use (data.columns)")
    roles = _Roles(chosen, tally, outcome)
    for j in roles.used:
        if roles.used.count(j) > 1:
            raise InputError(
                f"Column {grid.name(j)!r} is used twice. "
                "Give it once among data.columns, data.counts and data.response."
            )
    return roles


def _extract(
    grid: Grid, roles: _Roles, decimal: str | None, missing: str, drop_zeros: bool, notes: list[str]
) -> Table:
    if drop_zeros and (len(roles.columns) != 1 or roles.response is not None):
        raise InputError(
            "data.drop_zeros is for one sample's column, without data.response. "
            "Name that one column in data.columns."
        )
    refuse_total_row(grid)
    values = parse_columns(grid, roles.used, decimal, notes)
    note_unlabelled_total(grid, values, notes)
    keep = complete_rows(grid, values, missing, notes)
    if drop_zeros:
        keep = nonzero_rows(grid, roles.columns[0], values[roles.columns[0]], keep, notes)
    counts = None
    if roles.counts is not None:
        counts = as_frequencies(grid, roles.counts, values[roles.counts], keep)

    names = [grid.name(j) for j in roles.columns]
    matrix = np.empty((int(keep.sum()), len(names)))
    for place, j in enumerate(roles.columns):
        matrix[:, place] = values[j][keep]
    if roles.response is not None:
        pair = pd.DataFrame(matrix, columns=names), values[roles.response][keep]
        return Table(pair, counts, names, grid.lines[keep], notes)
    return Table(
        matrix[:, 0] if len(names) == 1 else matrix, counts, names, grid.lines[keep], notes
    )
