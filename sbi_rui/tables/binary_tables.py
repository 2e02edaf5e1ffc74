"""Workbooks, Parquet and npy files to columns. None of them is allowed to run code."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.grid import BLANKS, MAX_BYTES, Grid, name_key
from sbi_rui.tables.numerals import has_numbers
from sbi_rui.tables.records import Records

__all__ = ["read_npy", "read_parquet", "read_workbook"]

_MAX_COLUMNS = 100_000


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """A damaged file makes these libraries raise almost anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The file is damaged or is not {kind}. Save it again, or as CSV."
        ) from error


def read_workbook(
    path: Path,
    sheet: str | int | None,
    header: bool | int | None,
    names: Sequence[str],
    notes: list[str],
) -> Grid:
    import openpyxl

    with _reading("an xlsx workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        refuse_above(MAX_BYTES, size, "The workbook's unpacked size in bytes")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            records = _read_sheet(book.worksheets, sheet, notes)
    grid = records.to_grid(header, names, notes)
    return replace(grid, header=grid.header and [_as_name(name) for name in grid.header])


def _read_sheet(sheets: list[Any], wanted: str | int | None, notes: list[str]) -> Records:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        return _records(sheets[_find_sheet(titles, wanted)])
    for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
        records = _records(sheet)
        if has_numbers(records.cells):
            break
    if len(sheets) > 1:
        notes.append(
            f"Read the sheet {sheet.title!r}. Set data.sheet for another of: {', '.join(titles)}."
        )
    return records


def _find_sheet(titles: list[str], wanted: str | int) -> int:
    keys, key = [name_key(title) for title in titles], name_key(str(wanted))
    if key in keys:
        return keys.index(key)
    if key.isdecimal() and 1 <= int(key) <= len(titles):
        return int(key) - 1
    raise unknown_name("sheet", wanted, titles)


def _records(sheet: Any) -> Records:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    return Records.collect((line, [_as_text(cell) for cell in row]) for line, row in rows)


def _as_text(cell: object) -> str:
    """A fraction is written as 15e-1, which reads the same under either decimal mark."""
    if not isinstance(cell, float) or not np.isfinite(cell):
        return "" if cell is None else str(cell)
    if cell.is_integer():
        return str(int(cell))
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _as_name(cell: str) -> str:
    digits, _, exponent = cell.partition("e-")
    return repr(float(cell)) if digits.lstrip("-").isdecimal() and exponent.isdecimal() else cell


def read_parquet(path: Path) -> Grid:
    import pyarrow.parquet as pq

    with _reading("Parquet"), path.open("rb") as file:
        source = pq.ParquetFile(file)
        _refuse_large(source.metadata.num_rows, source.metadata.num_columns)
        table = source.read()
        columns = [_as_cells(column.combine_chunks()) for column in table.columns]
    return _typed_grid(columns, [name.strip() for name in table.column_names])


def read_npy(path: Path) -> Grid:
    with _reading("an npy array of numbers (pickled objects are never loaded)"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        fields = array.dtype.names
        if array.ndim not in (1, 2):
            raise InputError(f"The array has shape {array.shape}. Save it as (n,) or (n, d).")
        _refuse_large(len(array), array.shape[-1] if array.ndim == 2 else 1)
        parts = [array[name] for name in fields] if fields else np.atleast_2d(array.T)
        native = (np.array(part, part.dtype.newbyteorder("=")) for part in parts)
        floats = (part.astype(np.float64) if part.dtype.kind == "f" else part for part in native)
        columns = [_as_cells(pa.array(part)) for part in floats]
    return _typed_grid(columns, list(fields) if fields else None)


def _refuse_large(rows: int, columns: int) -> None:
    refuse_above(MAX_ROWS, rows, "The number of rows in the file")
    refuse_above(_MAX_COLUMNS, columns, "The number of columns in the file")


def _as_cells(column: pa.Array) -> pa.Array:
    """Numbers as they are; anything else, such as dates or lists, as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if any(is_kind(column.type) for is_kind in numeric):
        return column
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()])
    return pc.utf8_trim(column.cast(pa.large_string()).fill_null(""), BLANKS)


def _typed_grid(columns: list[pa.Array], header: list[str] | None) -> Grid:
    if not columns or not len(columns[0]):
        raise InputError("The file is empty.")
    return Grid(columns, header, np.arange(1, len(columns[0]) + 1), "row")
