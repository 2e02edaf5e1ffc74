"""An xlsx workbook's sheet to columns. No formula or macro is run."""

import posixpath
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

import numpy as np

from sbi_rui.core.borrowed import filtering
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.limits import refuse_above
from sbi_rui.tables.formats import reading
from sbi_rui.tables.grid import MAX_BYTES, Cells, listed, name_key
from sbi_rui.tables.numerals import has_numbers
from sbi_rui.tables.records import Records

__all__ = ["read_workbook"]

_YES = ("1", "true")


def read_workbook(
    path: Path,
    sheet: str | int | None,
    header: bool | int | None,
    names: Sequence[str],
    notes: list[str],
) -> Cells:
    import openpyxl

    quiet = filtering("ignore", module="openpyxl")  # about styles and extensions
    with reading("an xlsx workbook"), quiet, path.open("rb") as file, ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        refuse_above(MAX_BYTES, size, "The workbook's unpacked size in bytes")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            if not book.worksheets:
                raise InputError("The workbook has no sheet with cells.")
            for chosen in _candidates(book.worksheets, sheet):
                records = _records(chosen)
                hidden, unsaved = _marks(archive, chosen.title)
                if has_numbers(records.cells) or unsaved:
                    break
            titles = [worksheet.title for worksheet in book.worksheets]
    if sheet is None and len(titles) > 1:
        notes.append(
            f"Read the sheet {chosen.title!r}. Set data.sheet for another of: {', '.join(titles)}."
        )
    if unsaved and not has_numbers(records.cells):
        raise InputError(next(iter(unsaved.values())))
    grid = records.to_grid(header, names, notes)
    if len(hidden := np.intersect1d(hidden, grid.lines)):
        notes.append(
            f"{len(hidden):,} hidden row(s) were read too: {listed('row', hidden)}. To leave out "
            "what a filter hides, copy the visible rows to a new sheet."
        )
    return replace(grid, header=grid.header and list(map(_as_name, grid.header)), refusals=unsaved)


def _candidates(sheets: list[Any], wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible")
    keys, key = [name_key(sheet.title) for sheet in sheets], name_key(str(wanted))
    if key in keys:
        return [sheets[keys.index(key)]]
    if key.isdecimal() and 1 <= int(key) <= len(sheets):
        return [sheets[int(key) - 1]]
    raise unknown_name("sheet", wanted, [sheet.title for sheet in sheets])


def _records(sheet: Any) -> Records:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    return Records.collect((line, [_as_text(cell) for cell in row]) for line, row in rows)


def _marks(archive: ZipFile, title: str) -> tuple[Any, dict[int, str]]:
    """The hidden rows, and by column a refusal of its first formula without a saved value.

    openpyxl's streaming reader shows neither. XlsxWriter saves 0 as every formula's value, and
    asks for the workbook to be recalculated.
    """
    from openpyxl.utils import column_index_from_string, get_column_letter

    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    stale = any(setting.get("fullCalcOnLoad") in _YES for setting in book.iterfind("{*}calcPr"))
    entry = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.get("Target", "") for link in links if link.get("Id") == key)
    hidden: list[int] = []
    unsaved: dict[int, str] = {}
    line = 0
    with archive.open(posixpath.normpath(posixpath.join("/xl", target))[1:]) as stream:
        for _, row in ElementTree.iterparse(stream):
            if not row.tag.endswith("}row"):
                continue
            line, column = int(row.get("r", line + 1)), 0
            namespace = row.tag.removesuffix("row")
            if row.get("hidden") in _YES:
                hidden.append(line)
            for cell in row if row.find(f"*/{namespace}f") is not None else ():
                letters = re.sub(r"\d", "", cell.get("r", ""))
                column = column_index_from_string(letters) if letters else column + 1
                value, is_formula = (
                    cell.findtext(f"{namespace}v"),
                    cell.find(f"{namespace}f") is not None,
                )
                if is_formula and (
                    (stale and value == "0") or not (value or cell.get("t") == "str")
                ):
                    unsaved.setdefault(
                        column - 1,
                        f"Cell {get_column_letter(column)}{line} has a formula with no saved "
                        "value. Open the workbook in a spreadsheet program, and save it.",
                    )
            row.clear()
    return hidden, unsaved


def _as_text(cell: object) -> str:
    """A fraction is written as 15e-1, which reads the same under either decimal mark."""
    if not isinstance(cell, float) or not np.isfinite(cell):
        return "" if cell is None else str(cell)
    if cell.is_integer():
        return str(int(cell))
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    minus = "-" if sign else ""
    return f"{minus}{''.join(map(str, digits))}e{exponent}"


def _as_name(cell: str) -> str:
    digits, _, exponent = cell.partition("e-")
    return repr(float(cell)) if digits.lstrip("-").isdecimal() and exponent.isdecimal() else cell
