"""Text to rows of cells: finding the delimiter, and splitting on it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from statistics import mode

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import BLANKS, QUOTES, Cells, as_override, listed
from sbi_rui.tables.header import HEAD_ROWS
from sbi_rui.tables.numerals import is_missing, is_number
from sbi_rui.tables.records import Records

__all__ = ["read_delimited"]

_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
_CANDIDATES = "\t;|, "  # in order of preference; a space stands for any run of spaces and tabs
_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ","}
_BY_NAME |= {"semicolon": ";", "pipe": "|"}
_JOINED_BY = {  # lines that could be one number or several
    ",": re.compile(r"^ *[-+]?\d[\d.]*,[\d,.]+(?:[eE][-+]?\d+)? *$", re.MULTILINE),
    " ": re.compile(r"^ *[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)? *$", re.MULTILINE),
}
_IN_OTHER_QUOTES = rf"[{QUOTES}]((?:[^\n{QUOTES}]|(?<=\w)['’](?=\w))*)[{QUOTES}]"
_QUOTED = r'"[^"]*"'
_LOOKED_AT = 100_000  # characters of a line, to find the delimiter


def read_delimited(
    text: str,
    *,
    delimiter: str | None,
    marks: str,
    several: bool,
    header: bool | int | None,
    names: Sequence[str],
    notes: list[str],
) -> Cells:
    """`marks` are known to occur inside numbers; `several` columns are known to be there."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    lines = (line[0] for line in re.finditer(r"[^\n]+", text))
    sample = list(islice((line for line in lines if line.strip(BLANKS + ',;"')), HEAD_ROWS))
    if not sample:
        raise InputError("The file is empty.")
    has_other_quotes = not any('"' in line for line in sample) and any(
        _requoted(line, _CANDIDATES) != line for line in sample
    )
    if has_other_quotes:
        sample = [_requoted(line, _CANDIDATES) for line in sample]
    if delimiter is None:
        delimiter = _find_delimiter(text, sample, marks, several)
    delimiter = _BY_NAME.get(str(delimiter).lower(), str(delimiter))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"data.delimiter must be one character, or comma, semicolon, tab, space or pipe, "
            f"not {delimiter!r}."
        )
    if has_other_quotes:
        text = _requoted(text, " \t" if delimiter == " " else delimiter)
    records = _split(text, delimiter, notes)
    return records.to_grid(header, names, notes, delimiter, _is_numbered(sample, delimiter))


def _requoted(text: str, delimiters: str) -> str:
    """Cells in other quotes, such as 'plot a' or “plot a”, as the csv module knows them.
    Quotes within a cell, as in Malus 'Gala', are part of its text."""
    inside = rf"[^\n{re.escape(delimiters)}]"
    padding = "" if " " in delimiters else " *"
    return re.sub(rf"(?<!{inside}){padding}{_IN_OTHER_QUOTES}{padding}(?!{inside})", r'"\1"', text)


def _spaced(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    if delimiter == " ":
        return (line.replace("\t", " ").strip() + "\n" for line in lines)
    return lines


def _cells(line: str, delimiter: str) -> list[str]:
    rows = csv.reader(
        _spaced([line[:_LOOKED_AT]], delimiter), delimiter=delimiter, skipinitialspace=True
    )
    return [cell.strip(BLANKS) for cell in next(rows)]


def _body(sample: list[str]) -> list[str]:
    """Lines that stand for the data: from the later half, since titles come first."""
    later = sample[len(sample) // 2 :]
    return [line for line in later if re.search(r"\d", line)][-20:] or later


def _find_delimiter(text: str, sample: list[str], marks: str, several: bool) -> str:
    fits = {mark: fit for mark in _CANDIDATES if (fit := _fit(sample, mark))}
    best = max(fits, key=fits.__getitem__, default=_ONE_COLUMN)
    if best in fits:
        has_numbers, has_header, _ = fits[best]
        could_be_single = all(is_number(line.strip()) for line in _body(sample))
        if has_numbers and (has_header or several or not could_be_single):
            return best
        if not has_numbers and best != " ":
            return best
    for mark, pattern in _JOINED_BY.items():
        if mark not in marks and mark in text and (ambiguous := pattern.search(text)):
            raise _one_or_several(
                text.count("\n", 0, ambiguous.start()) + 1, ambiguous[0].strip(), mark
            )
    return _ONE_COLUMN


def _fit(sample: list[str], delimiter: str) -> tuple[bool, bool, int] | None:
    """Whether splitting gives numbers, whether a header fits, and how many digits are used."""
    body = _body(sample)
    rows = [_cells(line, delimiter) for line in body]
    width = mode(map(len, rows))
    above = (_cells(line, delimiter) for line in sample[: len(sample) // 2 + 1])
    has_header = any(len(row) == width and _is_words(row) for row in above)
    if width < 2:
        return None
    digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))
    if delimiter == " " and re.search(r"[\t;|]|\D,|,\D", "\n".join(body)):
        digits = min(digits, 1)  # spaces beside a real delimiter are more likely inside labels
    return digits > 0, has_header, digits


def _is_words(row: list[str]) -> bool:
    return not any(map(is_number, row)) and not all(map(is_missing, row[1:]))


def _one_or_several(line: int, value: str, mark: str) -> InputError:
    options = [as_override("thousands", mark)] if re.search(rf"{mark}\d{{3}}\b", value) else []
    if mark == "," and re.search(r"^[^,]*,[^,.]*$", value):
        options.insert(0, as_override("decimal", ","))
    single = f"Set {' or '.join(options)} if it is one number, or" if options else "Set"
    return InputError(
        f"Line {line} has {value!r}, which is ambiguous. {single} "
        f"data.delimiter={'comma' if mark == ',' else 'space'} if it is several."
    )


def _is_numbered(sample: list[str], delimiter: str) -> bool:
    """Whether rows open with R's row names: words that are all different, and quoted like the
    header or set off by tabs; numbers quoted unlike the others; or numbers that count from 1."""
    first_cells = [_cells(line[:1000], delimiter)[0] for line in _body(sample)]
    in_quotes = all(re.match(_QUOTED, line) for line in (sample[0], *_body(sample)))
    if (in_quotes or delimiter == "\t") and len(set(first_cells)) == len(first_cells):
        ends_empty = any(line.rstrip(" ").endswith(delimiter) for line in _body(sample))
        if not ends_empty and not any(map(is_number, first_cells)):
            return True
    if all(re.match(r'"\d+"', line) for line in _body(sample)) and not any(
        re.search(r'."[-\d.,]+"', line) for line in _body(sample)
    ):
        return True
    if delimiter not in " \t" or len(_cells(sample[-1], delimiter)) < 3:
        return False
    return all(line.split()[:1] == [str(i)] for i, line in enumerate(sample[1:], 1))


def _split(text: str, delimiter: str, notes: list[str]) -> Records:
    """Sloppy quoting is forgiven only where no cell runs over a line end and could hide rows."""
    long_rows: list[int] = []
    try:
        records = Records.collect(_rows(text, delimiter, long_rows, strict=True))
    except csv.Error:
        return Records.collect(_rows(text, delimiter, [], strict=False))
    if long_rows:
        notes.append(f"A quoted cell runs over several lines from {listed('line', long_rows)}.")
    return records


def _rows(
    text: str, delimiter: str, long_rows: list[int], strict: bool
) -> Iterator[tuple[int, list[str]]]:
    lines = _spaced(io.StringIO(text + "\n\n"), delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line:
                if not strict or any(cell.startswith(delimiter) for cell in row):
                    raise _open_quote(line)
                long_rows.append(line)
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise
        raise _open_quote(line) from None


def _open_quote(line: int) -> InputError:
    return InputError(
        f'Line {line} has a quotation mark (") that is not closed, or a cell too long to read. '
        "Correct the line."
    )
