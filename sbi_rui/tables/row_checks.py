"""Rows that are not observations: missing values, absent taxa, bad frequencies."""

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_TOTAL_FREQUENCY, refuse_above
from sbi_rui.tables.grid import Cells, listed

__all__ = ["as_frequencies", "complete_rows", "nonzero_rows"]


def complete_rows(
    grid: Cells, gaps: dict[int, np.ndarray], missing: str, notes: list[str]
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
    grid: Cells, j: int, values: np.ndarray, keep: np.ndarray, notes: list[str]
) -> np.ndarray:
    present = keep & (values != 0)
    if not present.any():
        raise InputError(
            f"Column {grid.name(j)!r} is all zeros, so data.drop_zeros leaves nothing. "
            "Choose another in data.columns."
        )
    notes.append(f"Dropped {keep.sum() - present.sum():,} row(s) where {grid.name(j)!r} is zero.")
    return present


def as_frequencies(grid: Cells, j: int, values: np.ndarray, keep: np.ndarray) -> np.ndarray:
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
