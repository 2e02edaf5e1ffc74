"""Refusing a row that is the total of the others, which its label or its numbers show."""

import math
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import Cells, is_text, matches
from sbi_rui.tables.numerals import has_numbers, parse_columns

__all__ = ["refuse_labelled_total", "refuse_unlabelled_total"]

_BLOCK = 1_000_000  # cells
_TOTAL = (
    r"(?i:(?:grand|sub|column)?[ _-]?(?:totals?|sums?)|total général|totale|totaal|totalt"
    r"|summe|gesamt|somme|suma|итого|всего|合計|合计)"
)
_TOTAL_ANYWHERE = rf"[*_ ]*{_TOTAL}[*_:. ]*"
_TOTAL_IF_LAST = rf"{_TOTAL}[ _:(].*|.* {_TOTAL}|(?i:all|overall|mean|average):?|Σ"

# A row is refused if an observation would match the sums less often than this. Higher values
# refuse more tiny tables in vain, and lower ones read more of their totals as data.
_CHANCE_IF_LAST = 0.05
_CHANCE_ELSEWHERE = 0.005  # in the first row or the last but one, where totals are rarer
_WITHIN_RANGE = 10  # how much less a sum tells if it is no larger than the values, as with signs
_UNSUMMED = 10  # how much less the sums tell if some column is not summed
_MOST_COLUMNS = 50  # that are looked at, of those in use and of the others
_PRECISION = 5e-6  # of a number saved with six significant digits, or as float32


def refuse_labelled_total(grid: Cells) -> None:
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


def _in_blocks(grid: Cells, columns: np.ndarray) -> list[np.ndarray]:
    """A wide table's columns are matched together, since each call compiles its pattern."""
    count = min(len(columns), 1 + len(columns) * len(grid.lines) // _BLOCK)
    return np.array_split(columns, count) if count else []


def _with_a_total(grid: Cells, columns: np.ndarray) -> list[int]:
    cells = pa.concat_arrays([grid.columns[j] for j in columns])
    suspect = matches(cells, f"{_TOTAL_ANYWHERE}|{_TOTAL_IF_LAST}")
    return columns[suspect.reshape(len(columns), -1).any(axis=1)].tolist()


def refuse_unlabelled_total(
    grid: Cells, numbers: dict[int, np.ndarray], decimal: str | None, notes: list[str]
) -> None:
    """`numbers` are the columns in use. A sum that could well be a coincidence is kept."""
    used = dict(list(numbers.items())[:_MOST_COLUMNS])
    rows = np.flatnonzero(np.any([~np.isnan(values) for values in used.values()], axis=0))
    if len(rows) < 3:
        return
    first, before_last, last = map(int, rows[[0, -2, -1]])
    for i, end in ((last, last + 1), (before_last, before_last + 1), (first, last + 1)):
        is_unlabelled = _lacks_a_label(grid, i, end)
        if not is_unlabelled and not any(_is_near_sum(values[:end], i) for values in used.values()):
            continue
        columns = used | _other_numbers(grid, used, i, decimal)
        chances = {j: _chance_of_sum(values[:end], i) for j, values in columns.items()}
        summed = {j: chance for j, chance in chances.items() if chance and chance < 1}
        if not summed:
            continue
        chance = math.prod(summed.values())
        if unsummed := sum(column_chance is None for column_chance in chances.values()):
            chance *= _UNSUMMED * math.comb(len(summed) + unsummed, unsummed)
        if is_unlabelled:
            chance *= min(1 / end, _CHANCE_IF_LAST)
        if chance < (_CHANCE_IF_LAST if i == last else _CHANCE_ELSEWHERE):
            cell = grid.describe(min(summed, key=summed.__getitem__), np.arange(end) == i)
            line = "column" if grid.unit == "column" else "row"
            raise InputError(
                f"{cell}, the sum of the other {line}s, so it looks like a total. Delete that "
                f"{line}, or move it to the middle of the table if it is an observation."
            )
        if i == last and not unsummed:
            notes.append(
                f"{grid.unit.title()} {grid.lines[i]} equals the sum of those before it, as can "
                "happen by chance, and was kept. Delete it if it is a total."
            )


def _lacks_a_label(grid: Cells, i: int, end: int) -> bool:
    """Whether row i is the only one to leave some column empty, such as that of names or ids."""
    return any(
        _gaps(cells[i : i + 1])[0] and _gaps(cells[:end]).sum() == 1
        for cells in grid.columns[:_MOST_COLUMNS]
    )


def _gaps(cells: pa.Array) -> np.ndarray:
    if is_text(cells):
        return pc.binary_length(cells).to_numpy() == 0
    return pc.is_null(cells, nan_is_null=True).to_numpy(zero_copy_only=False)


def _other_numbers(
    grid: Cells, used: dict[int, np.ndarray], i: int, decimal: str | None
) -> dict[int, np.ndarray]:
    """The columns of numbers that are not in use. A fault in one of them is no reason to stop."""
    columns = dict[int, np.ndarray]()
    for j, cells in enumerate(grid.columns[:_MOST_COLUMNS]):
        if j not in used and j not in grid.not_data and has_numbers(cells[i : i + 1]):
            with suppress(InputError):
                columns |= parse_columns(grid, [j], decimal, [])
    return columns


@np.errstate(all="ignore")
def _is_near_sum(values: np.ndarray, i: int) -> bool:
    """Whether value i is the sum of the others, up to the rounding of each."""
    present = values[~gaps] if (gaps := np.isnan(values)).any() else values
    error, size = abs(present.sum() - 2 * values[i]), 2 * np.linalg.norm(present)
    roundings = min(len(present) / 2, 4 * math.sqrt(len(present) / 12))  # 4 standard deviations
    if not np.isfinite(size) or not error <= roundings + _PRECISION * size:
        return False
    unit = _last_place(present)
    if unit == 1:  # most whole numbers are counts, which sum exactly, but percentages may not
        return bool(error <= min(roundings, abs(values[i]) / 50) + _PRECISION * size)
    shorter = _last_place(values[i : i + 1]) / 2  # a total may show fewer decimals
    return bool(error <= roundings * unit + min(shorter, abs(values[i]) / 200) + _PRECISION * size)


@np.errstate(all="ignore")
def _chance_of_sum(values: np.ndarray, i: int) -> float | None:
    """Roughly how often an observation would come as near to the others' sum as value i does.

    That is the width of the match over the sum's scale, and less where the value is an outlier.
    It is 1 for a column that tells nothing, such as a counter, and None for one that is not summed.
    """
    others = np.delete(values, i)
    others, total = others[~np.isnan(others)], values[i]
    if np.isnan(total) or (len(values) > 2 and np.ptp(np.diff(values)) == 0):
        return 1
    if not _is_near_sum(values, i):
        return None
    error, largest = abs(others.sum() - total), abs(others).max(initial=0)
    if total == 0 or abs(others).sum() - largest <= 3 * error:  # it only repeats one value
        return 1
    step = unit = _last_place(np.append(others, total))
    if unit and largest / unit < 2**53:  # 10, 20 and 30 tell no more than 1, 2 and 3
        step *= np.gcd.reduce(np.round(others / unit).astype(np.int64))
    width = (step + 2 * error) / max(abs(total), np.linalg.norm(others))
    reach = largest / abs(total)
    return float(np.clip(width * (reach if reach < 1 else _WITHIN_RANGE), _PRECISION, 1))


def _last_place(values: np.ndarray) -> float:
    """The unit of the last decimal that any value has, or 0 if they are not rounded."""
    noise = _PRECISION / 5 * abs(values).max()  # as in differences of float32 numbers
    for unit in 10.0 ** -np.arange(7):
        if abs(values - unit * np.round(values / unit)).max() <= noise:
            return float(unit)
    return 0
