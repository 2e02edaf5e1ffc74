"""Columns of words: a regression's factors, and the labels of groups."""

import re

import numpy as np
import pandas as pd

from sbi_rui.tables.grid import Grid, is_text, matches, name_key
from sbi_rui.tables.numerals import has_numbers, missing_cells

__all__ = [
    "as_words",
    "has_units",
    "is_dates",
    "is_factor",
    "is_labels",
    "named_as_factor",
    "note_lookalikes",
]

_WITH_UNIT = r"[$€£] ?[-+]?[0-9][0-9.,]*|[-+]?[0-9][0-9.,]*(?: ?[%€°]| [^0-9 ]{1,3})"
_CENSORED = r"[<>] ?[-+]?[0-9][0-9.,]*"
_DATE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}(?:[ T].*)?|[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?"
_FEW_LEVELS = 20


def is_factor(grid: Grid, j: int) -> bool:
    """Whether the file marks it as one, or it has words and no numbers."""
    if j in grid.factors:
        return True
    cells = grid.columns[j]
    if not is_text(cells) or j in grid.not_data or has_numbers(cells) or missing_cells(cells).all():
        return False
    return not has_units(grid, j) and not is_dates(grid, j)


def has_units(grid: Grid, j: int) -> bool:
    """Whether it holds amounts such as "$12" or "3 kg". Classes such as "<25" are few."""
    cells = grid.columns[j]
    if not is_text(cells):
        return False
    if matches(cells[:1], _CENSORED).any():
        return len(cells.unique()) > min(_FEW_LEVELS, len(cells) / 2)
    return bool(matches(cells[:1], _WITH_UNIT).any())


def is_dates(grid: Grid, j: int) -> bool:
    cells = grid.columns[j][:100]
    return is_text(cells) and bool(matches(cells, _DATE).mean() > 0.5)


def is_labels(grid: Grid, j: int) -> bool:
    """Whether a column of words is too varied to be a factor, or has only one level."""
    levels = len(as_words(grid, j).categories)
    return levels > len(grid.lines) / 2 or levels < 2


def named_as_factor(formula: str, name: str) -> bool:
    return bool(
        re.search(rf"\bC\(\s*(?:Q\(['\"]|`)?{re.escape(name)}(?:['\"]\)|`)?\s*[,)]", formula)
    )


def as_words(grid: Grid, j: int) -> pd.Categorical:
    """With NaN where a value is missing. Among words, "none" is a level, as in "none, mild"."""
    if j in grid.factors:
        return grid.factors[j]
    cells = grid.columns[j]
    values = cells.to_pandas()
    if is_text(cells):
        values = values.where(~missing_cells(cells) | matches(cells, "(?i:none)"), np.nan)
    return pd.Categorical(values)


def note_lookalikes(name: str, words: pd.Categorical, notes: list[str]) -> None:
    """Levels such as "Drug" and "drug." are probably one, but only the user can say."""
    seen: dict[str, object] = {}
    for level in words.categories:
        if (first := seen.setdefault(name_key(str(level)).rstrip("."), level)) != level:
            notes.append(
                f"In column {name!r}, {first!r} and {level!r} were read as different labels."
            )
            return
