"""Cells to numbers, with one decimal mark for the whole file, given or shown by the file."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import Cells, as_override, is_text, matches

__all__ = [
    "DATE",
    "all_numbers",
    "decimal_mark",
    "has_numbers",
    "is_date",
    "is_missing",
    "is_nearly_a_number",
    "is_number",
    "is_unit",
    "missing_cells",
    "parse_columns",
]

_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"
_OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = str.maketrans("０１２３４５６７８９．，－＋−–", "0123456789.,-+--")

# Case matters for "NA", since "Na" names a column of sodium.
_MISSING = (
    r"|NA|na|<NA>|[-–—.?]|--"
    r"|(?i:[-+]?nan|n/a|n\.a\.|null|none|missing|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?|null!))"
)
_MEASURE = (
    r"(?:[kcmdµμun]?(?:m|g|l|L|s|mol|M|Pa|Hz|W|V|A|J|N)|ha|h|hrs?|min|sec|d|yrs?|in|ft|lbs?|oz|K"
    r"|pp[mb]|mmHg|bpm|kcal|USD|EUR|deg ?[CF]?|°[CF]?|[%‰$€£]|counts?|percent"
    r"|(?:year|month|week|day|hour|minute|second|metre|meter|gram|degree)s?)(?:\^?-?[123]|[²³])?"
)
_UNIT = rf"[(\[].*[)\]]|(?:1|{_MEASURE})(?:(?: ?/ ?| per |[ .·]){_MEASURE})+|{_MEASURE}"
DATE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}(?:[ T].*)?|[0-9]{1,2}:[0-9]{2}(?::[0-9.]+)?"
_NEARLY_A_NUMBER = re.compile(r"(?:\W*|(?:ca?|approx|about)\.? ?)\d[\d.,\s]*\W*", re.IGNORECASE)
_INFINITE = r"[-+]?(?i:inf|infinity|∞)"
_TRUE, _FALSE = "(?i:true)", "(?i:false)"
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_PLAIN = rf"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
_EITHER_WAY = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def _pattern(decimal: str) -> str:
    marks = _OTHER_MARK[decimal] + _SPACES + _APOSTROPHES
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in marks)
    fraction = f"[{decimal}][0-9]+"
    whole = r"[0-9]+\." if decimal == "." else "[0-9]+"
    return f"[-+]?(?:(?:[0-9]+|{grouped})(?:{fraction})?|{fraction}|{whole}){_EXPONENT}"


_WRITTEN_WITH = {mark: _pattern(mark) for mark in ".,"}
_NUMBER = "|".join([*_WRITTEN_WITH.values(), _INFINITE, _TRUE, _FALSE])


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return re.fullmatch(_NUMBER, cell.translate(_TO_ASCII)) is not None


def is_nearly_a_number(cell: str) -> bool:
    """Such as "<5", "12%" or "ca. 30"."""
    return _NEARLY_A_NUMBER.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return re.fullmatch(DATE, cell) is not None


def is_missing(cell: str) -> bool:
    return re.fullmatch(_MISSING, cell) is not None


def missing_cells(cells: pa.Array) -> np.ndarray:
    return matches(cells, _MISSING)


def is_unit(cell: str) -> bool:
    return re.fullmatch(_UNIT, cell) is not None


def all_numbers(cells: pa.Array) -> bool:
    return bool(matches(cells, f"{_NUMBER}|{_MISSING}").all())


def has_numbers(cells: pa.Array) -> bool:
    if not is_text(cells):
        return cells.null_count < len(cells)
    return any(map(is_number, cells[:20].to_pylist())) or bool(matches(cells, _NUMBER).any())


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that the two options decide, if they do."""
    if decimal not in (None, ".", ","):
        raise InputError(f'data.decimal must be "." or ",", not {decimal!r}.')
    if thousands not in (None, *".,", *_SPACES, *_APOSTROPHES):
        raise InputError(
            f"data.thousands must be a comma, point, space or apostrophe, not {thousands!r}."
        )
    if decimal and decimal == thousands:
        raise InputError(f"data.decimal and data.thousands are both {decimal!r}. They must differ.")
    return decimal or _OTHER_MARK.get(thousands or "")


def parse_columns(
    grid: Cells, chosen: Sequence[int], decimal: str | None, notes: list[str]
) -> dict[int, np.ndarray]:
    """Each chosen column as finite float64, with NaN where a value is missing."""
    texts = {j: _in_ascii(grid.columns[j]) for j in chosen if is_text(grid.columns[j])}
    decimal = decimal or _infer_decimal(grid, texts)
    parsed = {}
    for j in chosen:
        if j in texts:
            parsed[j] = _parse(grid, j, texts[j], decimal, notes)
        else:
            floats = grid.columns[j].cast(pa.float64(), safe=False)
            parsed[j] = floats.to_numpy(zero_copy_only=False)
        if (infinite := np.isinf(parsed[j])).any():
            raise InputError(
                f"{grid.describe(j, infinite)}, which is infinite. Correct it or delete the row."
            )
    return parsed


def _in_ascii(cells: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    for foreign, plain in _TO_ASCII.items():
        cells = pc.replace_substring(cells, chr(foreign), chr(plain))
    return cells


def _proof_of(decimal: str, cells: pa.Array) -> np.ndarray:
    """The cells that are numbers under this decimal mark only."""
    if pc.all(pc.ascii_is_decimal(cells)).as_py():  # counts, which show no mark
        return np.zeros(len(cells), bool)
    fits = matches(cells, _WRITTEN_WITH[decimal])
    return fits & ~matches(cells, _WRITTEN_WITH[_OTHER_MARK[decimal]]) if fits.any() else fits


def _first_proof(decimal: str, texts: dict[int, pa.Array]) -> tuple[int, np.ndarray] | None:
    proofs = ((j, _proof_of(decimal, cells)) for j, cells in texts.items())
    return next(((j, where) for j, where in proofs if where.any()), None)


def _infer_decimal(grid: Cells, texts: dict[int, pa.Array]) -> str:
    point, comma = _first_proof(".", texts), _first_proof(",", texts)
    if point and comma:
        raise InputError(
            f"{grid.describe(*comma)}, with a decimal comma. {grid.describe(*point)}, with a "
            "decimal point. Use one mark throughout the file."
        )
    if point or comma:
        return "." if point else ","
    for j, cells in texts.items():
        if (doubtful := _doubtful(cells, grid.delimiter)).any():
            return _mark_of_other_columns(grid) or _refuse_doubtful(grid, j, doubtful)
    return "."


def _doubtful(cells: pa.Array, delimiter: str | None) -> np.ndarray:
    """Cells like 1,234; also like 1.234, between semicolons or among whole numbers below 1000."""
    either = matches(cells, _EITHER_WAY)
    if not either.any() or delimiter == ";":
        return either
    if delimiter != "," and matches(cells, "[-+]?[0-9]{1,3}").any():
        return either
    return either & matches(cells, ".*,.*")


def _mark_of_other_columns(grid: Cells) -> str | None:
    heads = {j: cells[:1000] for j, cells in enumerate(grid.columns) if is_text(cells)}
    shown = [mark for mark in ".," if _first_proof(mark, heads)]
    return shown[0] if len(shown) == 1 else None


def _refuse_doubtful(grid: Cells, j: int, doubtful: np.ndarray) -> NoReturn:
    cell = grid.columns[j][int(doubtful.argmax())].as_py().translate(_TO_ASCII)
    mark = cell[-4]
    raise InputError(
        f"{grid.describe(j, doubtful)}, which is ambiguous. "
        f"Set {as_override('thousands', mark)} if it means {cell.replace(mark, '')}, "
        f"or {as_override('decimal', mark)} if it means {cell.replace(mark, '.')}."
    )


def _parse(grid: Cells, j: int, cells: pa.Array, decimal: str, notes: list[str]) -> np.ndarray:
    if decimal == "." and matches(cells, _PLAIN).all():
        return cells.cast(pa.float64()).to_numpy()
    number, missing = matches(cells, _WRITTEN_WITH[decimal]), matches(cells, _MISSING)
    values = np.full(len(cells), np.nan)
    values[number] = _to_floats(cells.filter(number), decimal, grid.name(j), notes)
    if not number.any():
        values[matches(cells, _TRUE)], values[matches(cells, _FALSE)] = 1, 0
        if not np.isnan(values).all():
            notes.append(f"In column {grid.name(j)!r}, true was read as 1 and false as 0.")
    values[matches(cells, _INFINITE)] = np.inf
    if (bad := np.isnan(values) & ~missing).any():
        if bad[0] and bad.sum() == 1 and grid.header and is_unit(cells[0].as_py()):
            raise InputError(f"{grid.describe(j, bad)}, so it is a row of units. Delete that row.")
        remedy = "Correct it, delete the row, or choose other data.columns."
        if matches(cells, DATE).mean() > 0.5:
            remedy = "Store dates or times as numbers, such as years, or choose other data.columns."
        elif _proof_of(_OTHER_MARK[decimal], cells.filter(bad)[:1]).any():
            remedy = f'The decimal mark in use is "{decimal}": correct the value or data.decimal.'
        raise InputError(f"{grid.describe(j, bad)}, which is not a number. {remedy}")
    return values


def _to_floats(numbers: pa.Array, decimal: str, name: str, notes: list[str]) -> np.ndarray:
    separators = f"[{_OTHER_MARK[decimal]}{_SPACES}{_APOSTROPHES}]"
    plain = pc.replace_substring(pc.replace_substring_regex(numbers, separators, ""), ",", ".")
    if (changed := pc.index(pc.not_equal(numbers, plain), True).as_py()) >= 0:
        notes.append(
            f"In column {name!r}, numbers like '{numbers[changed]}' were read as {plain[changed]}."
        )
    return plain.cast(pa.float64()).to_numpy()
