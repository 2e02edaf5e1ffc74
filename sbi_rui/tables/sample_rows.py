"""One sample of a table that has a row a sample and a column a taxon, turned into a column."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from sbi_rui.core.errors import InputError
from sbi_rui.tables.columns import is_row_names
from sbi_rui.tables.ecology import beside_lineages, is_mothur, mothur_names, mothur_taxa
from sbi_rui.tables.grid import Cells, is_text, listed, name_key, unknown_in_file
from sbi_rui.tables.numerals import has_numbers, is_number

__all__ = ["row_as_column"]

_OF_SAMPLES = re.compile(r"#?(?:sample|site|plot|station|quadrat|group|name)s?[_.]?(?:id|no|name)?")
_MOST_LABELS = 50  # columns at either end among which the samples' names are looked for


def row_as_column(
    grid: Cells, wanted: str | int, chosen: list[int] | None, notes: list[str]
) -> Cells:
    """Its first column has the sample's values, and its second their names. `chosen` are taxa."""
    width = len(grid.columns)
    of_mothur = is_mothur(grid.header or ())
    ends = [j for j in range(width) if min(j, width - 1 - j) < _MOST_LABELS]
    labels = [1] if of_mothur else [j for j in ends if _names_rows(grid, j)]
    label_columns = [[str(cell) for cell in grid.columns[j].to_pylist()] for j in labels]
    i = _find_row(grid, wanted, label_columns, mothur_names(grid) if of_mothur else [])
    cells = ["" if (cell := column[i].as_py()) is None else str(cell) for column in grid.columns]
    if chosen is None:
        if of_mothur:
            aside, chosen = [0, 1, 2], mothur_taxa(grid, i, cells, notes)
        else:
            aside, chosen = _taxa(grid, cells, labels, notes)
        if aside:
            notes.append(
                f"Left out {len(aside)} column(s) that are not counts: {_shown(grid, aside)}."
            )
    if not chosen:
        raise InputError("No column of numbers is left for the sample. Check data.delimiter.")
    grid.require_sound(chosen)
    notes.append(
        f"Read {grid.unit} {grid.lines[i]} as one sample of {len(chosen):,} values, from "
        f"{grid.name(chosen[0])!r} to {grid.name(chosen[-1])!r}. Set data.columns to choose others."
    )
    columns = [
        pa.array([cells[j] for j in chosen], pa.large_string()),
        pa.array([grid.name(j) for j in chosen], pa.large_string()),
    ]
    delimiter = grid.delimiter if is_text(grid.columns[chosen[0]]) else ","  # a point is decimal
    return Cells(columns, [str(wanted), "names"], np.array(chosen) + 1, "column", delimiter)


def _taxa(
    grid: Cells, cells: list[str], labels: list[int], notes: list[str]
) -> tuple[list[int], list[int]]:
    """The columns that are not taxa, and those that are."""
    words = {j for j, cell in enumerate(cells) if not is_number(cell) and _names_rows(grid, j)}
    numbers = [j for j in range(len(cells)) if j not in words and j not in labels]
    metadata = {numbers[k] for k in beside_lineages([grid.name(j) for j in numbers])}
    taxa = [j for j in numbers if j not in metadata]
    *strays, _ = sorted(np.split(taxa, np.flatnonzero(np.diff(taxa) > 1) + 1), key=len)
    if strays:
        notes.append(
            f"Columns of words set {_shown(grid, np.sort(np.concatenate(strays)))} apart from the "
            "other taxa. If those are metadata, name the taxa in data.columns."
        )
    return sorted({*words, *labels, *metadata}), taxa


def _shown(grid: Cells, columns: Any) -> str:
    more = f" and {len(columns) - _MOST_LABELS} more" if len(columns) > _MOST_LABELS else ""
    return ", ".join(repr(grid.name(j)) for j in columns[:_MOST_LABELS]) + more


def _names_rows(grid: Cells, j: int) -> bool:
    if j == 0 and _OF_SAMPLES.fullmatch(name_key(grid.name(j))):
        return True
    return j in grid.not_data or is_row_names(grid, j) or not has_numbers(grid.columns[j])


def _find_row(
    grid: Cells, wanted: str | int, label_columns: list[list[str]], in_full: list[str]
) -> int:
    """By its name in the first of the `label_columns` that has it, or else by its
    position from 1. A sample with a row for each cut-off also has names `in_full`."""
    key, count = name_key(str(wanted)), len(grid.lines)
    position = int(key) - 1 if key.isdecimal() and 1 <= int(key) <= count else None
    for names in (*label_columns, in_full):
        named = [i for i, name in enumerate(names) if name == str(wanted)]
        named = named or [i for i, name in enumerate(names) if name_key(name) == key]
        if in_full and len(named) == len(full := dict.fromkeys(in_full[i] for i in named)) > 1:
            raise InputError(
                f"{wanted!r} is on {listed(grid.unit, grid.lines[named])}, once for each cut-off "
                f"in the column {grid.name(0)!r}. Set data.row to one of: {', '.join(full)}."
            )
        if len(named) > 1:
            raise InputError(
                f"{wanted!r} is on {listed(grid.unit, grid.lines[named])}. Keep one, or give "
                "data.row as a position among the rows of data."
            )
        if named and position not in (None, named[0]) and not isinstance(wanted, str):
            raise InputError(
                f"Row {wanted} could be the one named '{wanted}' or the one in position {wanted}. "
                f"""Give the name as text, as in data.row="'{wanted}'"."""
            )
        if named:
            return named[0]
    if position is not None:
        return position
    if not any(map(any, label_columns)) or not isinstance(wanted, str):
        raise InputError(f"There is no row {wanted!r}. Give a position from 1 to {count}.")
    raise unknown_in_file("row", wanted, max(label_columns, key=lambda names: len(set(names))))
