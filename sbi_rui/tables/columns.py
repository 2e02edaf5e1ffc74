"""Which columns of a table are meant: by name, by position, or all that hold data."""

import re
from collections.abc import Collection

from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_DIMENSION, refuse_above
from sbi_rui.tables.grid import Cells, is_text, matches, name_key, unknown_in_file
from sbi_rui.tables.numerals import has_numbers
from sbi_rui.tables.words import as_words, has_units, is_dates, is_factor, is_labels

__all__ = ["data_columns", "find_column", "is_row_names"]

_ROW_NAMES = re.compile(
    r"#|(?:#?otu|row|sample|taxon)?[_.]?id|index|row[_.]?(?:names?)?"
    r"|unnamed:0|\.\.\.1|__index_level_\d+__"
)


def find_column(grid: Cells, wanted: str | int) -> int:
    """The index of the column with this name or 1-based position."""
    names = [grid.name(j) for j in range(len(grid.columns))]
    key = name_key(str(wanted))
    named = [j for j, name in enumerate(names) if name == wanted]
    named = named or [j for j, name in enumerate(names) if name_key(name) == key]
    position = int(key) if key.isdecimal() and 1 <= int(key) <= len(names) else None
    if len(named) > 1:
        raise InputError(
            f"Columns {named[0] + 1} and {named[1] + 1} are both named {wanted!r}. "
            "Rename one, or give its position in place of the name."
        )
    if named and position and position != named[0] + 1 and not isinstance(wanted, str):
        raise InputError(
            f"Column {wanted} could be the one named '{wanted}' or the one in position {wanted}. "
            f"""Give the name as text, as in data.columns="'{wanted}'"."""
        )
    if named or position:
        return named[0] if named else int(key) - 1
    if not isinstance(wanted, str):
        raise InputError(f"There is no column {wanted}: positions run from 1 to {len(names)}.")
    if grid.header is None:
        raise InputError(
            f"The file has no header, so no column is named {wanted!r}. "
            f"Give a position from 1 to {len(names)}, or set data.header."
        )
    raise unknown_in_file("column", wanted, names)


def data_columns(grid: Cells, taken: Collection[int], factors: bool, notes: list[str]) -> list[int]:
    """All columns but those taken, the empty ones and labels. Words count only as `factors`."""
    grid.require_sound(grid.refusals.keys() - grid.not_data.keys())
    reasons: dict[int, str] = {}
    chosen: list[int] = []
    for j in (j for j in range(len(grid.columns)) if j not in taken and not _is_spacer(grid, j)):
        if reason := _reason_to_leave_out(grid, j, factors):
            reasons[j] = reason
        else:
            chosen.append(j)
        refuse_above(
            MAX_DIMENSION, len(chosen), "The number of columns to use (data.columns), so far,"
        )
    left_out = ", ".join(f"{grid.name(j)!r} ({reason})" for j, reason in list(reasons.items())[:10])
    if not chosen:
        only = f", only {left_out}" if left_out else ""
        raise InputError(
            f"No column of numbers is left for the data{only}. "
            "Name one in data.columns, or check data.delimiter."
        )
    _refuse_repeated_names(grid, chosen)
    if reasons:
        notes.append(f"Left out {len(reasons)} column(s): {left_out}.")
    if len(chosen) > 1:
        shown = ", ".join(map(grid.name, chosen[:10])) + (", …" if len(chosen) > 10 else "")
        notes.append(f"Used {len(chosen)} columns: {shown}. Set data.columns to choose others.")
    return chosen


def _is_spacer(grid: Cells, j: int) -> bool:
    cells = grid.columns[j]
    is_named = bool(grid.header and grid.header[j])
    return not is_named and is_text(cells) and bool(matches(cells, "").all())


def is_row_names(grid: Cells, j: int) -> bool:
    if grid.header is None:
        return False
    return bool(_ROW_NAMES.fullmatch(name_key(grid.header[j]))) if grid.header[j] else j == 0


def _reason_to_leave_out(grid: Cells, j: int, factors: bool) -> str | None:
    if j in grid.not_data:
        return grid.not_data[j]
    if factors and is_factor(grid, j):
        if is_labels(grid, j):
            return "one value" if len(as_words(grid, j).categories) < 2 else "labels"
    elif not has_numbers(grid.columns[j]) and not has_units(grid, j):  # those are refused later
        return "dates or times" if is_dates(grid, j) else "no numbers"
    if is_row_names(grid, j):
        return "row names"
    return "no name" if grid.header and not grid.header[j] else None


def _refuse_repeated_names(grid: Cells, chosen: list[int]) -> None:
    seen: dict[str, int] = {}
    for j in chosen:
        if (first := seen.setdefault(grid.name(j), j)) != j:
            raise InputError(
                f"Columns {first + 1} and {j + 1} are both named {grid.name(j)!r}. "
                "Rename one, or give positions in data.columns."
            )
