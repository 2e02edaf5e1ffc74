"""Bytes to text: by the byte-order mark, else as UTF-8, else by a guess that is reported."""

import codecs
import re
from collections.abc import Sequence

from charset_normalizer import from_bytes

from sbi_rui.core.errors import InputError

__all__ = ["decode"]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_SAMPLE = 200_000
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def decode(raw: bytes, encoding: str | None, names: Sequence[str], notes: list[str]) -> str:
    """The text, with "\\n" for every line end. `names` are expected in it, and guide a guess."""
    encoding = encoding or _marked_encoding(raw)
    text = _decode_as(raw, encoding) if encoding else _decode_unmarked(raw, names, notes)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 50:
        raise InputError("The file is not a table of text. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # UTF-16 pads each digit with a zero byte
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(
            f"Unknown data.encoding {encoding!r}. Common ones are utf-8, utf-16 and cp1252."
        ) from None
    except UnicodeError:
        raise InputError(
            f"The file is not valid {encoding} text. Set data.encoding to its encoding, "
            "or save it again as UTF-8."
        ) from None


def _decode_unmarked(raw: bytes, names: Sequence[str], notes: list[str]) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        raw = raw.removeprefix(codecs.BOM_UTF8)
    sample = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:_SAMPLE]
    if _is_mostly_utf8(sample):
        notes.append("The file is UTF-8 with stray bytes, which were read as cp1252.")
        return _ESCAPED_BYTE.sub(_as_cp1252, raw.decode("utf-8", "surrogateescape"))
    encoding = _guess_code_page(sample, names)
    notes.append(
        f"The file is not UTF-8, and its code page was guessed to be {encoding}. "
        "If names look wrong, set data.encoding."
    )
    return raw.decode(encoding, "replace")


def _is_mostly_utf8(sample: bytes) -> bool:
    beyond_ascii = re.sub("[\x00-\x7f]", "", sample.decode("utf-8", "surrogateescape"))
    return 2 * len(_ESCAPED_BYTE.findall(beyond_ascii)) <= len(beyond_ascii)


def _as_cp1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _guess_code_page(sample: bytes, names: Sequence[str]) -> str:
    telling = [name.strip().casefold() for name in names if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        if all(name in sample.decode(page, "replace").casefold() for name in telling):
            return page
    if not re.search(rb"[\x80-\xff]{3}", sample):  # lone accents give a detector too little
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
