"""Rows that are not observations: totals, missing values, absent taxa, bad frequencies."""

import numpy as np
import pyarrow as pa

from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_TOTAL_FREQUENCY, refuse_above
from sbi_rui.tables.grid import Grid, is_text, listed, matches

__all__ = [
    "as_frequencies",
    "complete_rows",
    "nonzero_rows",
    "note_unlabelled_total",
    "refuse_total_row",
]

_BLOCK = 1_000_000  # cells
_TOTAL = (
    r"(?i:(?:grand|sub|column)?[ _-]?(?:totals?|sums?)|total général|totale|totaal|totalt"
    r"|summe|gesamt|somme|suma|итого|всего|合計|合计)"
)
_TOTAL_ANYWHERE = rf"[*_ ]*{_TOTAL}[*_:. ]*"
_TOTAL_IF_LAST = rf"{_TOTAL}[ _:(].*|.* {_TOTAL}|(?i:all|overall|mean|average):?|Σ"


def refuse_total_row(grid: Grid) -> None:
    """A total's label is looked for in every column, used or not."""
    texts = np.array([j for j, cells in enumerate(grid.columns) if is_text(cells)], dtype=int)
    for j in (j for block in _in_blocks(grid, texts) for j in _with_a_total(grid, block)):
        cells = grid.columns[j]
        total = matches(cells, _TOTAL_ANYWHERE)
        if matches(cells[-1:], _TOTAL_IF_LAST)[0] and matches(cells, _TOTAL_IF_LAST).sum() == 1:
            total[-1] = True
        if total.any():
            line = "column" if grid.unit == "column" else "row"
            raise InputError(
                f"{grid.describe(j, total)}, so it looks like a total of the others. "
                f"Delete that {line}, or change its label if it is an observation."
            )


def _in_blocks(grid: Grid, columns: np.ndarray) -> list[np.ndarray]:
    """A wide table's columns are matched together, since each call compiles its pattern."""
    count = min(len(columns), 1 + len(columns) * len(grid.lines) // _BLOCK)
    return np.array_split(columns, count) if count else []


def _with_a_total(grid: Grid, columns: np.ndarray) -> list[int]:
    cells = pa.concat_arrays([grid.columns[j] for j in columns])
    suspect = matches(cells, f"{_TOTAL_ANYWHERE}|{_TOTAL_IF_LAST}")
    return columns[suspect.reshape(len(columns), -1).any(axis=1)].tolist()


def note_unlabelled_total(grid: Grid, values: dict[int, np.ndarray], notes: list[str]) -> None:
    def ends_in_its_sum(column: np.ndarray) -> bool:
        above = column[:-1]
        with np.errstate(all="ignore"):
            return bool(np.count_nonzero(above) > 3 and np.isclose(np.nansum(above), column[-1]))

    if values and all(map(ends_in_its_sum, values.values())):
        notes.append(
            f"{grid.unit.title()} {grid.lines[-1]} equals the sum of the rows above it, and was "
            "kept. Delete it if it is a total."
        )


def complete_rows(
    grid: Grid, gaps: dict[int, np.ndarray], missing: str, notes: list[str]
) -> np.ndarray:
    """Which rows have all their values. The others are refused unless `missing` is "drop"."""
    lacking = np.logical_or.reduce(list(gaps.values()))
    if not lacking.any():
        return ~lacking
    names = ", ".join([repr(grid.name(j)) for j, gap in gaps.items() if gap.any()][:10])
    if lacking.all():
        raise InputError(f"Every row lacks a value in {names}. Choose other data.columns.")
    where = listed(grid.unit, grid.lines[lacking])
    if missing != "drop":
        raise InputError(
            f"Values are missing on {where} (in {names}). "
            "Fill them in, or set data.missing=drop to leave those rows out."
        )
    notes.append(f"Dropped {lacking.sum():,} row(s) with missing values (in {names}): {where}.")
    return ~lacking


def nonzero_rows(
    grid: Grid, j: int, values: np.ndarray, keep: np.ndarray, notes: list[str]
) -> np.ndarray:
    present = keep & (values != 0)
    if not present.any():
        raise InputError(
            f"Column {grid.name(j)!r} is all zeros, so data.drop_zeros leaves nothing. "
            "Choose another in data.columns."
        )
    notes.append(f"Dropped {keep.sum() - present.sum():,} row(s) where {grid.name(j)!r} is zero.")
    return present


def as_frequencies(grid: Grid, j: int, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept values of the `counts` column, as int64."""
    if (negative := keep & (values < 0)).any():
        raise InputError(
            f"{grid.describe(j, negative)}, but a frequency cannot be negative. "
            "Correct it, or check data.counts."
        )
    if (fractional := keep & (np.abs(values - np.round(values)) > 1e-9)).any():
        i = int(fractional.argmax())
        raise InputError(
            f"{grid.unit.title()} {grid.lines[i]} has {values[i]} in column {grid.name(j)!r}, but "
            "data.counts must be whole numbers. If these are proportions or percentages, turn "
            "them back into counts with the sample size."
        )
    counts = np.round(values[keep])
    total = float(counts.clip(max=1e18).sum())
    refuse_above(MAX_TOTAL_FREQUENCY, total, f"The total frequency in column {grid.name(j)!r}")
    if not total:
        raise InputError(f"Every frequency in column {grid.name(j)!r} is zero. Check data.counts.")
    return counts.astype(np.int64)
