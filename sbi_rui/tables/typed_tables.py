"""Parquet, Stata and npy files, whose columns have types. None of them is allowed to run code."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.borrowed import filtering
from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.formats import reading
from sbi_rui.tables.grid import BLANKS, MAX_BYTES, Grid

__all__ = ["read_npy", "read_parquet", "read_stata"]

_MOST_CELLS = MAX_BYTES  # a small file can stand for a vast table of one value
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)


def read_parquet(path: Path) -> Grid:
    import pyarrow.parquet as pq

    with reading("Parquet"), path.open("rb") as file:
        source = pq.ParquetFile(file)
        _refuse_large(source.metadata.num_rows, source.metadata.num_columns)
        table = source.read()
        about = table.schema.pandas_metadata or {}
        kinds = {own["field_name"]: own for own in about.get("columns", [])}
        grid = _typed_grid([own.combine_chunks() for own in table.columns], table.column_names)
        for j, name in enumerate(table.column_names):
            kind = kinds.get(name, {})
            if name in about.get("index_columns", []):
                grid.not_data[j] = "row names"
            if str(kind.get("numpy_type")).startswith("period["):
                grid.not_data[j] = "periods"
                grid.flaws[j] = f"Column {name!r} holds periods of time, and not numbers."
            elif j not in grid.flaws and (
                kind.get("pandas_type") == "categorical" or pa.types.is_dictionary(table[j].type)
            ):
                grid.factors[j] = pd.Categorical(table[j].to_pandas()).remove_unused_categories()
    return grid


def read_stata(path: Path, notes: list[str]) -> Grid:
    """A variable with a label for each of its values is a factor, and keeps its codes too."""
    refuse_above(MAX_BYTES, path.stat().st_size, "The file's size in bytes")
    with reading("a Stata file"), filtering("ignore", module=__name__):  # of encodings and labels
        codes = pd.read_stata(path, convert_categoricals=False)
        _refuse_large(*codes.shape)
        grid = _typed_grid([pa.array(codes[name]) for name in codes], list(codes))
        try:
            labelled = pd.read_stata(path)
        except ValueError:
            notes.append("Some of the file's value labels repeat, so only the codes were read.")
            return grid
    for j, name in enumerate(codes):
        if isinstance(labelled[name].dtype, pd.CategoricalDtype):
            levels = labelled[name].cat.categories
            if len(words := [level for level in levels if isinstance(level, str)]) == len(levels):
                grid.factors[j] = labelled[name].array
            elif words:
                notes.append(
                    f"Only some values of {name!r} have labels, such as {words[0]!r}, so all were "
                    "read as numbers. If those mark missing values, recode them."
                )
    return grid


def read_npy(path: Path) -> Grid:
    with reading("an npy array of numbers (pickled objects are never loaded)"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        fields = array.dtype.names
        if array.ndim not in (1, 2):
            raise InputError(f"The array has shape {array.shape}. Save it as (n,) or (n, d).")
        _refuse_large(len(array), array.shape[-1] if array.ndim == 2 else 1)
        parts = [array[name] for name in fields] if fields else np.atleast_2d(array.T)
        native = (np.array(part, part.dtype.newbyteorder("=")) for part in parts)
        floats = (part.astype(np.float64) if part.dtype.kind == "f" else part for part in native)
        return _typed_grid([pa.array(part) for part in floats], fields)


def _refuse_large(rows: int, columns: int) -> None:
    refuse_above(MAX_ROWS, rows, "The number of rows in the file")
    refuse_above(
        _MOST_CELLS, max(rows, 1000) * columns / 2, "Half the size of the table, in cells,"
    )


def _typed_grid(columns: list[pa.Array], header: Iterable[str] | None) -> Grid:
    """Numbers stay as they are. Anything else, such as dates or lists, becomes text."""
    if not columns or not len(columns[0]):
        raise InputError("The file is empty.")
    names = None if header is None else [name.strip() for name in header]
    grid = Grid(columns, names, np.arange(1, len(columns[0]) + 1), "row")
    for j, column in enumerate(columns):
        if pa.types.is_dictionary(column.type):
            column = columns[j] = column.dictionary_decode()
        if any(is_kind(column.type) for is_kind in _NUMERIC):
            continue
        try:
            if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
                is_time = pa.types.is_temporal(column.type)
                grid.not_data[j] = "dates or times" if is_time else "no numbers"
                column = pa.array(
                    [None if cell is None else str(cell) for cell in column.to_pylist()]
                )
            column.validate(full=True)
            columns[j] = pc.utf8_trim(column.cast(pa.large_string()).fill_null(""), BLANKS)
        except (ValueError, ArithmeticError, LookupError, pa.ArrowException) as error:
            columns[j] = pa.repeat(pa.scalar("", pa.large_string()), len(column))
            grid.not_data[j] = "unreadable"
            grid.flaws[j] = f"Column {grid.name(j)!r} has a value that cannot be read: {error}"
    return grid
