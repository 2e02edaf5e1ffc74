"""What kind of file this is, which its first bytes tell more reliably than its name."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

from sbi_rui.core.errors import InputError
from sbi_rui.core.limits import refuse_above
from sbi_rui.tables.grid import MAX_BYTES
from sbi_rui.tables.sizes import blocks_of, within_text_limits

__all__ = ["opened", "reading"]

_READ = {
    rb"PK\x03\x04": "zip",
    rb"PAR1\x15": "parquet",
    rb"\x93NUMPY": "npy",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "dta",
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
}
_BY_SUFFIX = ("xlsx", "parquet", "npy", "dta")
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_AS_CSV = "Save the table as CSV"
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook. Save it as xlsx or CSV",
    rb"%PDF": f"a PDF. {_AS_CSV}",
    rb"RD[XA][23]\n|[XA]\n\x00\x00\x00[\x02\x03]": "R data (rds or RData). In R, use write.csv",
    rb"\$FL[23]": f"an SPSS file. {_AS_CSV}",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file. {_AS_CSV}",
    rb"MATLAB \d": "a MATLAB file. In MATLAB, use writetable",
    rb"\x89HDF": f"HDF5, as BIOM, AnnData and netCDF files are. {_AS_CSV}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file. {_AS_CSV}",
    rb"SIMPLE  = ": f"a FITS file. {_AS_CSV}",
    rb"ARROW1|FEA1": "an Arrow or Feather file. Save it as Parquet",
    rb"SQLite format": f"an SQLite database. {_AS_CSV}",
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code. Save it as Parquet or CSV",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it",
    rb"(?s:.{257})ustar[\x00 ]": "a tar archive. Unpack it",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"a picture. {_AS_CSV}",
    rb"\{\\rtf": f"a Rich Text document. {_AS_CSV}",
    rb"(?:\xef\xbb\xbf)?\s*(?i:<\?xml|<!doctype|<html|<table)": f"HTML or XML. {_AS_CSV}",
    rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"': f"JSON. {_AS_CSV}",
}
_ZIPPED = {  # by a member that marks the format
    "xl/workbook.bin": "a binary (xlsb) workbook. Save it as xlsx or CSV",
    "content.xml": "an OpenDocument (ods) file. Save it as xlsx or CSV",
    "word/document.xml": f"a Word document. {_AS_CSV}",
    "Index/Document.iwa": "an Apple Numbers file. Export it as xlsx or CSV",
}


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """A damaged file makes the libraries that read it raise almost anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The file is damaged or is not {kind}. Save it again, or as CSV."
        ) from error


@contextmanager
def opened(path: str | os.PathLike[str], notes: list[str]) -> Iterator[tuple[Path, str]]:
    """The table's file, unpacked if need be, and "text", "xlsx", "parquet", "npy" or "dta"."""
    file = _existing(path)
    if (kind := _kind(file, f"The file '{file}'")) != "zip" and kind not in _STREAMS:
        with file.open("rb") as stream:
            for _ in within_text_limits(blocks_of(stream)) if kind == "text" else ():
                pass
        yield file, kind
        return
    with tempfile.TemporaryDirectory() as folder:
        with reading(f"a {kind} file"), _packed(file, kind) as (name, stream):
            inner = Path(folder, "table" + Path(name).suffix[:10])
            _copy(stream, inner)
        inner_kind = _kind(inner, f"What '{file}' holds")
        if inner_kind == "zip" or inner_kind in _STREAMS:
            raise InputError(f"The file '{file}' holds another archive. Unpack it.")
        if kind == "zip":
            notes.append(f"Read {name!r} from the archive.")
        yield inner, inner_kind


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"data.path must be the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.isfile(file):
        problem = "is a folder" if os.path.isdir(file) else "is not a regular file"
        problem = problem if os.path.exists(file) else "does not exist"
        raise InputError(f"'{file.absolute()}' {problem}. Set data.path to a table's file.")
    return file


def _kind(file: Path, called: str) -> str:
    try:
        with file.open("rb") as stream:
            start = stream.read(300)
    except OSError as error:
        raise InputError(f"Cannot read '{file}': {error.strerror}. Check data.path.") from None
    if not start:
        raise InputError(f"{called} is empty.")
    kind = next((kind for mark, kind in _READ.items() if re.match(mark, start)), None)
    for problem in [what for mark, what in _NOT_READ.items() if re.match(mark, start) and not kind]:
        raise InputError(f"{called} is {problem}.")
    if kind == "zip":
        expected = "an xlsx workbook" if file.suffix.lower() == ".xlsx" else "a zip file"
        with reading(expected), zipfile.ZipFile(file) as archive:
            members = set(archive.namelist())
        for problem in [what for member, what in _ZIPPED.items() if member in members]:
            raise InputError(f"{called} is {problem}.")
        return "xlsx" if "[Content_Types].xml" in members else kind
    if kind or file.suffix[1:].lower() in _BY_SUFFIX:
        return kind or file.suffix[1:].lower()
    refuse_above(MAX_BYTES, file.stat().st_size, "The file's size in bytes")
    return "text"


@contextmanager
def _packed(file: Path, kind: str) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and the contents of the one table in an archive."""
    if kind in _STREAMS:
        with _STREAMS[kind](file) as stream:
            yield file.stem, stream
        return
    with zipfile.ZipFile(file) as archive:
        litter = re.compile(r"__MACOSX/.*|(?:.*/)?(?:\.DS_Store|Thumbs\.db|)")
        members = [m for m in archive.infolist() if not litter.fullmatch(m.filename)]
        if len(members) != 1:
            listed = ", ".join(member.filename for member in members[:10])
            raise InputError(
                f"The zip file holds {len(members)} files ({listed}), and not one table. Unpack it."
            )
        if members[0].flag_bits & 1:
            raise InputError("The zip file is protected by a password. Unpack it.")
        with archive.open(members[0]) as stream:
            yield members[0].filename, stream


def _copy(stream: IO[bytes], path: Path) -> None:
    blocks = blocks_of(stream)
    first_block = next(blocks, b"")
    blocks = chain([first_block], blocks)
    is_text = not any(re.match(mark, first_block[:300]) for mark in (*_READ, *_NOT_READ))
    for block in within_text_limits(blocks) if is_text else blocks:
        try:
            with path.open("ab") as file:
                file.write(block)
        except OSError as error:
            raise InputError(
                f"Cannot unpack the file into {path.parent}: {error.strerror}. Free some "
                "space, or set TMPDIR to another folder."
            ) from None
