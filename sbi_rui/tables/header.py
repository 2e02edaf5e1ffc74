"""Which of a table's first rows are titles, which is the header, and where the data start."""

import re
from collections.abc import Sequence
from statistics import mode
from typing import NoReturn

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import MAX_FIELDS, Row, name_key, quoted
from sbi_rui.tables.numerals import is_missing, is_nearly_a_number, is_number, is_unit
from sbi_rui.tables.subheaders import Likeness, count_subheaders, refuse_subheader, with_item_names

__all__ = ["HEAD_ROWS", "Head"]

HEAD_ROWS = 200
_COLUMNS_AN_END = 300  # of a wide table, only so many at either end are looked at


class Head:
    """The first rows that are not empty. The later half of them shows what data look like."""

    def __init__(self, rows: list[Row], unit: str, numbered: bool) -> None:
        self.rows, self.unit, self.numbered = rows, unit, numbered
        later = rows[len(rows) // 2 :] or [Row(0, [])]
        self.has_comments = 2 * sum(row.is_comment for row in later) <= len(later)  # or ids: #12
        later = [row for row in later if not self._is_comment(row)]
        body = [row for row in later if any(map(is_number, row.cells))][-20:] or later
        self.width = mode(len(row.cells) for row in body)
        self.numeric, self.labels = [], []
        for j in (j for j in range(self.width) if min(j, self.width - 1 - j) < _COLUMNS_AN_END):
            numbers = [is_number(row.at(j)) for row in body if not is_missing(row.at(j))]
            if numbers and 2 * sum(numbers) >= len(numbers):
                self.numeric.append(j)
            elif numbers:
                self.labels.append(j)

    def split(self, header: bool | int | None, names: Sequence[str]) -> tuple[Row | None, int]:
        """The header, if any, and the index of the first row of data."""
        if header is None or header is True:
            index = self._find(names, header is True)
        elif header:
            if not self.rows or self.rows[0].line != header:
                raise InputError(f"data.header={header}, but that {self.unit} is empty or absent.")
            index = 0
        else:
            index = None
        if index is None:
            return None, self._start_without_header()
        named, start = self._as_header(self.rows[index]), index + 1
        if count := count_subheaders(self.rows[index:]):
            named, start = with_item_names(named, self.rows[start]), start + count
        while start < len(self.rows) and self._describes_columns(start):
            start += 1
        refuse_subheader(named, self.rows[start:], self.unit)
        return named, start

    def _is_comment(self, row: Row) -> bool:
        return self.has_comments and row.is_comment

    def _describes_columns(self, i: int) -> bool:
        """Whether it is a comment that is no observation, such as QIIME 2's #q2:types."""
        row = self.rows[i]
        return self._is_comment(row) and Likeness(row, self.rows[i + 1 :]).is_foreign

    def _find(self, names: Sequence[str], expected: bool) -> int | None:
        if not self.rows:
            return None
        first = self._first_like_data()
        named = self._find_named(names, first)
        for i in range(first + 1):
            if self.rows[i].filled > 1 and count_subheaders(self.rows[i:]):
                keys = set(map(name_key, with_item_names(*self.rows[i : i + 2]).cells))
                return i if named is None or keys >= set(map(name_key, names)) else named
        if named is not None:
            return named
        if not self.numeric:
            return self._find_among_words(first)
        candidates = [i for i in range(first) if self._could_name(self.rows[i])]
        if not candidates:
            self._refuse_misfit(first)
            return first if expected or self._is_numeric_header(first) else None
        worded = [i for i in candidates if not self._has_near_number(self.rows[i])]
        if not worded and not expected:
            self._refuse_header_or_data(self.rows[candidates[0]])
        *earlier, last = worded or candidates[:1]
        if earlier and not self._is_title_of(self.rows[earlier[-1]], self.rows[last]):
            self._refuse_units(self.rows[last])
            self._refuse_either(self.rows[earlier[-1]], self.rows[last])
        if earlier and self.rows[earlier[-1]].filled >= self.rows[last].filled > 1:
            self._refuse_units(self.rows[last])
        return last

    def _first_like_data(self) -> int:
        """In a table of words, that is the first of full width, which may be the header."""
        if self.numeric:
            return next((i for i, row in enumerate(self.rows) if self._is_data(row)), 0)
        rows = {i: row for i, row in enumerate(self.rows) if not self._is_comment(row)}
        usual = mode(row.filled for row in rows.values())
        most = max(usual, self.width) if self.unit == "line" else MAX_FIELDS
        return next(i for i, row in rows.items() if usual <= row.filled <= most)

    def _find_among_words(self, first: int) -> int:
        """The comment just above the first row names the columns only if that row is data."""
        above, row = self.rows[first - 1], self.rows[first]
        if not first or not above.is_comment or self._as_header(above).filled != row.filled:
            return first
        likeness = Likeness(row, self.rows[first + 1 :])
        if likeness.is_foreign:
            return first
        if len(likeness.alike) < len(likeness.unlike):
            self._refuse_either(above, row)
        return first - 1

    def _refuse_either(self, above: Row, row: Row) -> NoReturn:
        raise InputError(
            f"The header could be {self.unit} {above.line} ({quoted(above.text)}) or "
            f"{self.unit} {row.line} ({quoted(row.text)}). Set data.header to its number, "
            "and delete any row of units or questions below it."
        )

    def _refuse_units(self, row: Row) -> None:
        cells = [row.at(j) for j in self.numeric if not is_missing(row.at(j))]
        if cells and all(map(is_unit, cells)):
            raise InputError(
                f"{self.unit.title()} {row.line} ({quoted(row.text)}) is a row of units below the "
                "header. Delete that row, or if it is the header, set data.header to its number."
            )

    def _find_named(self, names: Sequence[str], first: int) -> int | None:
        """The lowest row, down to the first like data, that holds all the names asked for."""
        keys = {name_key(name) for name in names}
        for i in range(first, -1, -1) if keys else ():
            row = self._as_header(self.rows[i])
            told_apart = i < first or self.labels or not all(map(is_number, names))
            if told_apart and keys <= set(map(name_key, row.cells)):
                return i
        return None

    def _is_data(self, row: Row) -> bool:
        if not self._has_values(row):
            return False
        is_detail = row.filled <= self.numeric[-1] and row.cells[0].endswith(":")
        return not is_detail and not self._is_comment(row)

    def _has_values(self, row: Row) -> bool:
        present = [row.at(j) for j in self.numeric if not is_missing(row.at(j))]
        return bool(present) and all(map(is_number, present))

    def _could_name(self, row: Row) -> bool:
        """Whether the row has a name over each column of numbers, bar a first of row names."""
        row = self._as_header(row)
        if row.filled > self.width and self.unit == "line":
            return False
        over = [row.at(j) for j in self.numeric if j > 0 or row.at(0) or self.numeric == [0]]
        if self.unit == "row" and sum(map(bool, over)) > 1:  # a sheet may have notes in its margin
            return not all(map(is_missing, over))
        return all(over) and not all(map(is_missing, over))

    def _as_header(self, row: Row) -> Row:
        """Without NumPy's comment sign, and with the name that R omits over its row names."""
        first, *rest = row.cells
        if first == "#" and len(row.cells) > self.width:
            return Row(row.line, rest)
        cells = [first.removeprefix("# "), *rest]
        is_short = self.unit == "line" and len(cells) == self.width - 1
        has_row_names = self.numbered or (self.labels == [0] and self.width - 1 in self.numeric)
        if is_short and has_row_names and not first.startswith("#"):
            cells.insert(0, "")
        return Row(row.line, cells)

    def _is_title_of(self, above: Row, row: Row) -> bool:
        """Whether, of two rows that could be the header, the upper is plainly a title."""
        if row.line > above.line + 1 or above.cells[0].startswith("#"):
            return True
        if len(above.cells) < len(row.cells):
            return True
        more_words = len(above.text.split()) - len(row.text.split())
        is_phrase = not self.labels and more_words >= (1 if above.filled == 1 else 2)
        return is_phrase and not re.search(r"\d|^[(\[]", row.text)

    def _has_near_number(self, row: Row) -> bool:
        cells = [row.at(j) for j in self.numeric]
        return any(map(is_nearly_a_number, cells)) or (row.is_comment and self._has_values(row))

    def _is_numeric_header(self, first: int) -> bool:
        """Whether a first row of numbers names the columns. Refuses where either could be so."""
        row, *below = self.rows[first:]
        cells = row.cells[: row.filled]
        if not cells[0] and (0 in self.labels or cells[1:2] == ["0"]):
            return True
        counts_up = cells == [str(j) for j in range(len(cells))]
        from_pandas = (
            counts_up and all("." in lower_row.at(0) for lower_row in below) and bool(below)
        )
        if from_pandas or 0 in self.labels:
            self._refuse_header_or_data(row)
        return False

    def _start_without_header(self) -> int:
        """Titles are passed over. Anything as wide as the data is kept, for its cells' checks."""
        for i, row in enumerate(self.rows[:-1]):
            has_value = any(cell and (is_number(cell) or is_missing(cell)) for cell in row.cells)
            fits = len(row.cells) == self.width and (has_value or row.filled == self.width)
            set_apart = self.rows[i + 1].line > row.line + 1 and not has_value
            if self._is_data(row) or (fits and not set_apart and not row.cells[0].startswith("# ")):
                return i
        return len(self.rows) - 1

    def _refuse_misfit(self, first: int) -> None:
        """Several words right above the data may be a header that lost or gained a name."""
        above, row = self.rows[first - 1], self.rows[first]
        words = [cell for cell in above.cells if not is_missing(cell)]
        if above.line == row.line - 1 and len(words) > 1 and not words[0].startswith("#"):
            raise InputError(
                f"{self.unit.title()} {above.line} ({quoted(above.text)}) does not give one name "
                f"to each of the {row.filled} fields below it. Check data.delimiter, or set "
                "data.header to the header's number, or to false if there is none."
            )

    def _refuse_header_or_data(self, row: Row) -> NoReturn:
        raise InputError(
            f"{self.unit.title()} {row.line} ({quoted(row.text)}) could be the header or data. "
            f"Set data.header={row.line} if it names the columns, or data.header=false if nothing "
            "does."
        )
