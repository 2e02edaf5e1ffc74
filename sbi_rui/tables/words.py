"""Columns of words: a regression's factors, and the labels of groups."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sbi_rui.core.limits import MAX_DIMENSION
from sbi_rui.tables.grid import Cells, is_text, matches, name_key
from sbi_rui.tables.numerals import DATE, has_numbers, missing_cells

__all__ = [
    "as_categorical",
    "as_words",
    "has_units",
    "is_dates",
    "is_factor",
    "is_labels",
    "merges_labels",
    "note_lookalikes",
]

_WITH_UNIT = r"[$€£] ?[-+]?[0-9][0-9.,]*|[-+]?[0-9][0-9.,]*(?: ?[%€°]| [^0-9 ]{1,3})"
_CENSORED = r"[<>] ?[-+]?[0-9][0-9.,]*"
_FEW_LEVELS = 20


def is_factor(grid: Cells, j: int) -> bool:
    """Whether the file marks it as one, or it has words and no numbers. In a typed file all text
    is words, but for numerals that differ in most rows, which can only be measurements."""
    if j in grid.factors:
        return True
    cells = grid.columns[j]
    if not is_text(cells) or j in grid.not_data or is_dates(grid, j):
        return False
    if grid.is_typed:
        levels = len(as_words(grid, j).categories)
        is_varied = levels > min(max(len(cells) / 2, _FEW_LEVELS), MAX_DIMENSION)
        return levels > 0 and not (is_varied and (has_numbers(cells) or has_units(grid, j)))
    return not (has_numbers(cells) or missing_cells(cells).all() or has_units(grid, j))


def has_units(grid: Cells, j: int) -> bool:
    """Whether it holds amounts such as "$12" or "3 kg". Classes such as "<25" are few."""
    cells = grid.columns[j]
    if not is_text(cells):
        return False
    if matches(cells[:1], _CENSORED).any():
        return len(cells.unique()) > min(_FEW_LEVELS, len(cells) / 2)
    return bool(matches(cells[:1], _WITH_UNIT).any())


def is_dates(grid: Cells, j: int) -> bool:
    cells = grid.columns[j][:100]
    return is_text(cells) and bool(matches(cells, DATE).mean() > 0.5)


def is_labels(grid: Cells, j: int) -> bool:
    """Whether a column of words is too varied to be a factor, or has only one level."""
    levels = len(as_words(grid, j).categories)
    return levels > len(grid.lines) / 2 or levels < 2


def as_words(grid: Cells, j: int) -> pd.Categorical:
    """With NaN where a value is missing. Among words, "none" is a level, as in "none, mild"."""
    if j in grid.factors:
        return grid.factors[j]
    cells = grid.columns[j]
    if is_text(cells):
        is_missing = matches(cells, "") if grid.is_typed else _missing_words(cells)
        # Not `if_else`, which garbles a slice of text in pyarrow 21 and before.
        cells = cells.take(pa.array(np.arange(len(cells)), mask=is_missing))
    return as_categorical(cells)


def _missing_words(cells: pa.Array) -> np.ndarray:
    """The marks of a missing value, but for "none", and for "-" where it stands opposite "+"."""
    is_missing = missing_cells(cells)
    if not is_missing.any():
        return is_missing
    has_signs = matches(cells, r"\++").any()
    return is_missing & ~matches(cells, "(?i:none)|[-–—]|--" if has_signs else "(?i:none)")


def as_categorical(cells: pa.Array) -> pd.Categorical:
    """pandas would pass whole numbers through floats, if any were missing."""
    if pa.types.is_dictionary(cells.type):
        return pd.Categorical(cells.to_pandas()).remove_unused_categories()
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    factor, codes = pd.Categorical(cells.drop_null().to_pandas()), np.full(len(cells), -1)
    codes[present] = factor.codes
    return pd.Categorical.from_codes(codes, dtype=factor.dtype)


def merges_labels(grid: Cells, j: int, numbers: np.ndarray) -> bool:
    """Whether the cells lose something as floats: 1.1 and 1.10, or a long identifier's digits."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    is_long = bool((abs(distinct) >= 2**53).any())
    return is_long or len(distinct) < len(as_words(grid, j)[~np.isnan(numbers)].unique())


def note_lookalikes(name: str, words: pd.Categorical, notes: list[str]) -> None:
    """Levels such as "Drug" and "drug." are probably one, but only the user can say."""
    seen: dict[str, object] = {}
    for level in words.categories:
        if (earlier := seen.setdefault(name_key(str(level)).rstrip("."), level)) != level:
            notes.append(
                f"In column {name!r}, {earlier!r} and {level!r} were read as different labels."
            )
            return
