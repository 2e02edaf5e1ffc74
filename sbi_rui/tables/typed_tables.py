"""Parquet, Stata and npy files, whose columns have types. None of them is allowed to run code."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.borrowed import filtering
from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.formats import reading
from sbi_rui.tables.grid import BLANKS, MAX_BYTES, Cells, matches
from sbi_rui.tables.numerals import all_numbers
from sbi_rui.tables.words import as_categorical

__all__ = ["read_npy", "read_parquet", "read_stata"]

_MOST_CELLS = MAX_BYTES  # a small file can stand for a vast table of one value
_UNCONVERTED_DATES = ("%tC", "%tb")  # with leap seconds; of a business calendar
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)


def read_parquet(path: Path) -> Cells:
    import pyarrow.parquet as pq

    with reading("Parquet"), path.open("rb") as file:
        source = pq.ParquetFile(file)
        _refuse_large(source.metadata.num_rows, source.metadata.num_columns)
        table = source.read()
        about = table.schema.pandas_metadata or {}
        kinds = {entry["field_name"]: entry for entry in about.get("columns", [])}
        grid = _typed_grid(
            [column.combine_chunks() for column in table.columns], table.column_names
        )
        for j, name in enumerate(table.column_names):
            kind = kinds.get(name, {})
            if name in about.get("index_columns", []):
                grid.not_data[j] = "row names"
            if str(kind.get("numpy_type")).startswith("period["):
                grid.not_data[j] = "periods"
                grid.refusals[j] = f"Column {name!r} holds periods of time, and not numbers."
            elif j not in grid.refusals and (
                kind.get("pandas_type") == "categorical" or pa.types.is_dictionary(table[j].type)
            ):
                grid.factors[j] = as_categorical(table[j].combine_chunks())
    return grid


def read_stata(path: Path, notes: list[str]) -> Cells:
    """A variable with a label for each of its values is a factor, and keeps its codes too."""
    refuse_above(MAX_BYTES, path.stat().st_size, "The file's size in bytes")
    quiet = filtering("ignore", module=__name__)  # of encodings
    with reading("a Stata file"), quiet, pd.read_stata(path, iterator=True) as reader:
        reader.variable_labels()  # which reads the header
        sets = reader._lbllist  # noqa: SLF001 (pandas shows neither which labels a variable has
        _refuse_large(reader._nobs, len(sets))  # noqa: SLF001  nor how many rows there are)
        formats = reader._fmtlist  # noqa: SLF001 (nor lets a caller choose the dates to convert)
        formats[:] = [_as_date_format(shown) for shown in formats]
        codes, labels = reader.read(convert_categoricals=False), reader.value_labels()
        grid = _typed_grid([pa.array(codes[name]) for name in codes], list(codes))
    for j, (name, label_set) in enumerate(zip(codes, sets, strict=True)):
        if formats[j].startswith(_UNCONVERTED_DATES):
            grid.not_data[j] = "dates or times"
        if label_set in labels and codes[name].dtype.kind in "if":
            factor = _labelled(name, codes[name], labels[label_set], notes)
            if factor is not None:
                grid.factors[j] = factor
    return grid


def _as_date_format(shown: str) -> str:
    """A year is stored as itself, and so is a number. "%-td" is "%td", aligned to the left."""
    shown = shown.replace("%-", "%")
    return "%9.0g" if shown.startswith("%ty") else shown


def _labelled(
    name: str, codes: pd.Series, labels: dict[Any, str], notes: list[str]
) -> pd.Categorical | None:
    """None unless every code has a label. Codes that share a label stay apart."""
    factor = pd.Categorical(codes, ordered=True)
    words = [labels[code] for code in factor.categories if code in labels]
    if len(words) < len(factor.categories) or not words:
        notes += [
            f"Only some values of {name!r} have labels, such as {word!r}, so all were read as "
            "numbers. If those mark missing values, recode them."
            for word in words[:1]
        ]
        return None
    uses = Counter(words)
    notes += [
        f"Several codes of {name!r} have the label {word!r}. They were kept apart, by their codes."
        for word in words
        if uses[word] > 1
    ][:1]
    pairs = zip(words, factor.categories, strict=True)
    return factor.rename_categories(
        [word if uses[word] == 1 else f"{word} ({code:.0f})" for word, code in pairs]
    )


def read_npy(path: Path) -> Cells:
    with reading("an npy array of numbers (pickled objects are never loaded)"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        fields = array.dtype.names
        if array.ndim not in (1, 2):
            raise InputError(f"The array has shape {array.shape}. Save it as (n,) or (n, d).")
        _refuse_large(len(array), array.shape[-1] if array.ndim == 2 else 1)
        columns = [array[name] for name in fields] if fields else np.atleast_2d(array.T)
        native = (np.array(column, column.dtype.newbyteorder("=")) for column in columns)
        floats = (
            column.astype(np.float64) if column.dtype.kind == "f" else column for column in native
        )
        return _typed_grid([pa.array(column) for column in floats], fields)


def _refuse_large(rows: int, columns: int) -> None:
    refuse_above(MAX_ROWS, rows, "The number of rows in the file")
    refuse_above(
        _MOST_CELLS, max(rows, 1000) * columns / 2, "Half the size of the table, in cells,"
    )


def _trimmed(cells: pa.Array) -> pa.Array:
    """Without the blanks around each cell, unless they are all that tells two labels apart."""
    trimmed = pc.utf8_trim(cells, BLANKS)
    if trimmed.equals(cells) or all_numbers(trimmed):
        return trimmed
    is_label = pc.not_equal(trimmed, "")
    if len(trimmed.filter(is_label).unique()) == len(cells.filter(is_label).unique()):
        return trimmed
    return cells.take(pa.array(np.arange(len(cells)), mask=matches(trimmed, ""))).fill_null("")


def _typed_grid(columns: list[pa.Array], header: Iterable[str] | None) -> Cells:
    """Numbers stay as they are. Anything else, such as dates or lists, becomes text."""
    if not columns or not len(columns[0]):
        raise InputError("The file is empty.")
    names = None if header is None else [name.strip() for name in header]
    grid = Cells(columns, names, np.arange(1, len(columns[0]) + 1), "row", is_typed=True)
    for j, column in enumerate(columns):
        if pa.types.is_dictionary(column.type):
            column = columns[j] = column.dictionary_decode()
        if any(is_kind(column.type) for is_kind in _NUMERIC):
            continue
        try:
            if column.type in (pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()):
                with suppress(pa.ArrowInvalid):  # bytes that are no text
                    column = column.cast(pa.large_string())
            if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
                is_time = pa.types.is_temporal(column.type)
                grid.not_data[j] = "dates or times" if is_time else "no numbers"
                column = pa.array(
                    [None if cell is None else str(cell) for cell in column.to_pylist()]
                )
            column.validate(full=True)
            columns[j] = _trimmed(column.cast(pa.large_string()).fill_null(""))
        except (ValueError, ArithmeticError, LookupError, pa.ArrowException) as error:
            columns[j] = pa.repeat(pa.scalar("", pa.large_string()), len(column))
            grid.not_data[j] = "unreadable"
            grid.refusals[j] = f"Column {grid.name(j)!r} has a value that cannot be read: {error}"
    return grid
