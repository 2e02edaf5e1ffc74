"""Bytes to text. No byte is ever replaced or left out, so different labels stay different."""

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

from sbi_rui.core.errors import InputError
from sbi_rui.tables.grid import quoted

__all__ = ["decode"]

# The first that fits is taken. The library's own ranking puts cp1252 above some valid UTF-8.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
# Of the library's measure of garbled text. A lower one refuses more cp1252 with short accented
# labels, and a higher one lets more Cyrillic, Greek and Chinese pass for cp1252.
_MOST_CHAOS = 0.5


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with "\\n" for every line end."""
    if encoding:
        text = _decode_as(raw, encoding)
    else:
        readings = from_bytes(
            raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
        )
        reading = min(readings, key=lambda one: _ENCODINGS.index(one.encoding), default=None)
        if reading is None or _is_garbled(reading):
            raise _refusal(raw, "UTF-8")
        if reading.encoding == "cp1252":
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


def _is_garbled(reading: CharsetMatch) -> bool:
    """Nearly any bytes are valid cp1252, even a file partly in UTF-8, whose labels would split."""
    return reading.encoding == "cp1252" and (
        reading.chaos > _MOST_CHAOS or not reading.raw.decode("utf-8", "ignore").isascii()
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
