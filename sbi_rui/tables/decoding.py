"""Bytes to text. No byte is ever replaced or left out, so different labels stay different."""

import re

from charset_normalizer import from_bytes

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import quoted

__all__ = ["decode"]

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
# Of the library's measure of garbled text. A lower one refuses more cp1252 with short accented
# labels, and a higher one lets more Cyrillic, Greek and Chinese pass for cp1252.
_MOST_CHAOS = 0.5


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with "\\n" for every line end."""
    if encoding:
        text = _decode_as(raw, encoding)
    else:
        reading = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=_MOST_CHAOS).best()
        if reading is None:
            raise _refusal(raw, "UTF-8")
        if reading.encoding == "cp1252":
            _refuse_a_mixture(raw)
            notes.append("The file was read as cp1252. If names look wrong, set data.encoding.")
        text = str(reading)
    _require_text(text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _require_text(text: str) -> None:
    start = text[:2000].rstrip("\0")
    if len(re.findall("[\x00-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError(
            "The file is not a table of text. Save it as CSV, xlsx or Parquet. If it is UTF-16 "
            "without a byte-order mark, set data.encoding to utf-16-le or utf-16-be."
        )


def _refuse_a_mixture(raw: bytes) -> None:
    """A label that is written both ways would become two levels."""
    if not raw.decode("utf-8", "ignore").isascii():
        _decode_as(raw, "UTF-8")  # which names the first line that is not
        raise InputError(
            "The file has some UTF-8 text, but may not be UTF-8 throughout. Save it again as "
            "UTF-8, or set data.encoding."
        )


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(
            f"Unknown data.encoding {encoding!r}. Common ones are utf-8, utf-16 and cp1252."
        ) from None
    except UnicodeError:
        raise _refusal(raw, encoding) from None


def _refusal(raw: bytes, encoding: str) -> InputError:
    _require_text(text := raw.decode(encoding, "replace"))
    before, _, after = text.partition("\ufffd")
    lines = re.split("\r\n?|\n", before)
    shown = lines[-1][-20:] + "\ufffd" + re.split("[\r\n]", after[:20])[0]
    return InputError(
        f"Line {len(lines)} has {quoted(shown)}, which is not {encoding} text. Save the file as "
        "UTF-8, or set data.encoding to its code page, such as cp1252, cp1250, cp1251 or cp932."
    )
