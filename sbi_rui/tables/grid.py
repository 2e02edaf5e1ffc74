"""What every file format is read into: columns of cells that remember their place in the file."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.errors import InputError, unknown_name

__all__ = [
    "BLANKS",
    "MAX_BYTES",
    "MAX_FIELDS",
    "QUOTES",
    "Cells",
    "Row",
    "as_override",
    "is_text",
    "listed",
    "matches",
    "name_key",
    "quoted",
    "unknown_in_file",
    "unquoted",
]

MAX_BYTES = 2_000_000_000  # of a text file, or of a workbook once unpacked
MAX_FIELDS = 1_000_000  # in one row, such as the taxa of a sample
BLANKS = " \t\n\x00\x0c\u00a0\u202f\u3000\u200b\ufeff"
QUOTES = "'\"`´‘’‚“”„«»‹›「」"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def filled(self) -> int:
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's errors, such as #N/A, are values."""
        return re.match(r"#(?!N/A$|NV$|[A-Z/0]+[!?]$)", self.at(0)) is not None

    def at(self, j: int) -> str:
        return self.cells[j] if j < len(self.cells) else ""


@dataclass(frozen=True)
class Cells:
    """A table below its header. A column holds trimmed text, or numbers if the file types them."""

    columns: list[pa.Array]
    header: list[str] | None  # "" where a column has no name
    lines: np.ndarray
    unit: str  # what a person calls one of `lines`: "line", "row" or "column"
    delimiter: str | None = None
    # By column: why the file marks it as no data; its levels, if the file marks it as a factor; and
    # a refusal, to be raised only if the column is used.
    not_data: dict[int, str] = field(default_factory=dict)
    factors: dict[int, pd.Categorical] = field(default_factory=dict)
    refusals: dict[int, str] = field(default_factory=dict)
    is_typed: bool = False  # if so, its text is meant as text, and only an empty cell is missing

    def require_sound(self, used: Iterable[int]) -> None:
        for j in sorted(self.refusals.keys() & set(used)):
            raise InputError(self.refusals[j])

    def name(self, j: int) -> str:
        return (self.header and self.header[j]) or f"column_{j + 1}"

    def describe(self, j: int, where: np.ndarray) -> str:
        """The opening of a message about the first cell of column `j` that `where` marks."""
        i = int(where.argmax())
        cell = quoted(str(self.columns[j][i].as_py()))
        if self.unit == "column":  # of one sample's row
            return f"Column {self.lines[i]} has {cell}"
        return f"{self.unit.title()} {self.lines[i]} has {cell} in column {self.name(j)!r}"


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_large_string(cells.type))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern in full."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def name_key(name: str) -> str:
    """What is left of a name without its letter case, quotes, spaces and form of accents."""
    return re.sub(r"\s", "", unicodedata.normalize("NFKC", unquoted(name)).casefold())


def unknown_in_file(kind: str, wanted: str, names: list[str]) -> InputError:
    """A name with accents or in another script is not found in a file read in the wrong page."""
    error = unknown_name(kind, wanted, names)
    if wanted.isascii() or all(map(str.isascii, names)):
        return error
    return InputError(f"{error} If a text file's names look wrong, set data.encoding.")


def unquoted(name: str) -> str:
    return name[1:-1].strip() if len(name) > 1 and {name[0], name[-1]} <= set(QUOTES) else name


def as_override(option: str, mark: str) -> str:
    """The option as it can be pasted into a shell: Hydra needs a comma or a space quoted."""
    return f"""'data.{option}="{mark}"'"""


def quoted(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:49] + "…")


def listed(unit: str, lines: np.ndarray | list[int]) -> str:
    """Such as "line 4" or "lines 4, 9, 12", cut short after ten."""
    more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
    units = f"{unit}s" if len(lines) > 1 else unit
    return f"{units} {', '.join(map(str, lines[:10]))}{more}"
