"""Rows of text, as a text file or a sheet gives them, to the columns below their header."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.ecology import is_mothur
from sbi_rui.tables.grid import BLANKS, MAX_FIELDS, Cells, Row, listed, quoted, unquoted
from sbi_rui.tables.header import HEAD_ROWS, Head

__all__ = ["Records"]

_BLOCK = 1_000_000  # cells that are sorted into columns at once


def _within_limits(row: tuple[int, list[str]]) -> tuple[int, list[str]]:
    if row[0] > MAX_ROWS + 2 * HEAD_ROWS or len(row[1]) > MAX_FIELDS:
        refuse_above(MAX_FIELDS, len(row[1]), f"The number of fields in line {row[0]}")
        refuse_above(MAX_ROWS, row[0], "The number of rows in the file, so far,")
    return row


@dataclass(frozen=True)
class Records:
    """The rows that are not empty, of any lengths, with their cells end to end in one array."""

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    filled: np.ndarray  # each row's width without its trailing empty cells
    lines: np.ndarray
    empty_lines: np.ndarray

    @classmethod
    def collect(cls, rows: Iterable[tuple[int, list[str]]]) -> "Records":
        """From (line, cells) pairs, packed in batches since Python's strings are large."""
        rows = iter(rows)
        text = pa.large_string()
        batches, numbers = [pa.array([], pa.large_list(text))], [np.empty(0, np.int64)]
        while batch := list(islice(map(_within_limits, rows), 256)):
            batches.append(pa.array([row or [""] for _, row in batch], pa.large_list(text)))
            numbers.append(np.array([line for line, _ in batch], np.int64))
        packed = pa.concat_arrays(batches)
        cells, offsets = pc.utf8_trim(packed.flatten(), BLANKS), packed.offsets.to_numpy()
        starts, widths = offsets[:-1], np.diff(offsets)
        ends = np.arange(1, len(cells) + 1) * (pc.binary_length(cells).to_numpy() > 0)
        filled = np.maximum.reduceat(ends, starts) - starts
        keep = filled > 0
        lines = np.concatenate(numbers)
        return cls(cells, starts[keep], widths[keep], filled[keep], lines[keep], lines[~keep])

    def row(self, i: int) -> Row:
        cells = self.cells.slice(self.starts[i], self.widths[i])
        return Row(int(self.lines[i]), cells.to_pylist())

    def to_grid(
        self,
        header: bool | int | None,
        names: Sequence[str],
        notes: list[str],
        delimiter: str | None = None,
        numbered: bool = False,
    ) -> Cells:
        """`delimiter` is None for a sheet. `numbered` says that rows open with R's row names."""
        if not len(self.lines):
            raise InputError("The file is empty.")
        unit = "row" if delimiter is None else "line"
        if header is not False and self._has_cut_offs():
            return self._mothur_grid(unit, delimiter)
        skip = int(np.searchsorted(self.lines, header)) if header and header is not True else 0
        rows = [self.row(i) for i in range(skip, min(skip + HEAD_ROWS, len(self.lines)))]
        named, start = Head(rows, unit, numbered).split(header, names)
        start += skip
        if start == len(self.lines):
            raise InputError(f"The file has no rows of numbers below {unit} {self.lines[-1]}.")
        top = start if named is None else int(np.searchsorted(self.lines, named.line))
        self._note_titles(top, unit, notes)
        if start > top + 1:
            where = listed(unit, self.lines[top + 1 : start])
            notes.append(f"Read {where} as part of the header, and not as data.")
        self._note_empty_rows(top, unit, notes)
        if named is None:
            notes.append(f"The file has no header: the data start on {unit} {self.lines[start]}.")
        elif start == top + 1 and len(named.cells) > self.widths[top]:
            notes.append("The header is one name short, so the first column was read as row names.")
        if delimiter is not None:
            self._refuse_ragged(start, named)
        width = max(self.filled[start:].max(), named.filled if named else 0)
        labels = named and [unquoted(named.at(j)) for j in range(width)]
        return Cells(list(self._columns(width, start)), labels, self.lines[start:], unit, delimiter)

    def _has_cut_offs(self) -> bool:
        """Whether it is mothur's, with several values in its first column."""
        if not is_mothur(self.cells.slice(self.starts[0], min(self.widths[0], 3)).to_pylist()):
            return False
        return len(self.cells.take(self.starts[1:]).unique()) > 1

    def _mothur_grid(self, unit: str, delimiter: str | None) -> Cells:
        """Each cut-off has rows of its own length, and may repeat the header."""
        names = self.row(0).cells[: self.filled[0]]
        kept = np.array(self.cells.take(self.starts).to_pylist()) != names[0]
        by_row = ("starts", "widths", "filled", "lines")
        data = replace(self, **{name: getattr(self, name)[kept] for name in by_row})
        width = max(data.filled.max(), len(names))
        header = names + [""] * (width - len(names))
        return Cells(list(data._columns(width, 0)), header, data.lines, unit, delimiter)  # noqa: SLF001

    def _columns(self, width: int, start: int) -> Iterator[pa.Array]:
        rows = len(self.lines) - start
        for block in np.array_split(np.arange(width), min(width, 1 + width * rows // _BLOCK)):
            places = self.starts[start:] + block[:, None]
            absent = self.widths[start:] <= block[:, None]
            cells = self.cells.take(pa.array(places.ravel(), mask=absent.ravel())).fill_null("")
            yield from (cells.slice(at, rows) for at in range(0, len(cells), rows))

    def _note_titles(self, count: int, unit: str, notes: list[str]) -> None:
        if count:
            where = listed(unit, self.lines[:count])
            notes.append(f"Skipped {where} above the table, from {quoted(self.row(0).text)}.")

    def _note_empty_rows(self, top: int, unit: str, notes: list[str]) -> None:
        inside = (self.lines[top] < self.empty_lines) & (self.empty_lines < self.lines[-1])
        if inside.any():
            where = listed(unit, self.empty_lines[inside])
            notes.append(f"Skipped {inside.sum():,} empty row(s): {where}.")

    def _refuse_ragged(self, start: int, header: Row | None) -> None:
        widths, filled = self.widths[start:], self.filled[start:]
        if header is None:
            width = int(np.bincount(widths).argmax())
            needed = int(filled[widths == width].max())
        else:
            width, needed = len(header.cells), header.filled
        ragged = (widths < needed) | ((widths > width) & (filled > needed))
        if ragged.any():
            row = self.row(start + int(ragged.argmax()))
            raise InputError(
                f"Line {row.line} ({quoted(row.text)}) has {len(row.cells)} field(s), but the "
                f"table has {needed}. Correct or delete the line, quote any value that holds the "
                "delimiter, or set data.delimiter."
            )
