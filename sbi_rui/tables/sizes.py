"""Refusing a file that is too large while it is still being read, in little time and memory."""

from collections.abc import Iterable, Iterator
from typing import IO

from sbi_rui.core.limits import MAX_ROWS, refuse_above
from sbi_rui.tables.grid import MAX_BYTES, MAX_FIELDS
from sbi_rui.tables.header import HEAD_ROWS

__all__ = ["blocks_of", "within_text_limits"]

_BLOCK = 2**20  # bytes. No line within one block can pass a limit.
_LONGEST_LINE = 100 * MAX_FIELDS  # bytes: every field may be a long lineage
# Semicolons and spaces also occur within names, so they count only after a digit.
_FIELD_ENDS = b",", b"\t", b"|", b"0;", b"0 "
_DIGITS_AS_0 = bytes.maketrans(b"123456789", b"000000000")


def blocks_of(stream: IO[bytes]) -> Iterator[bytes]:
    """The size that an archive states may be false, so the bytes are counted."""
    size = 0
    while block := stream.read(_BLOCK):
        refuse_above(MAX_BYTES, size := size + len(block), "The unpacked size in bytes, so far,")
        yield block


def within_text_limits(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The same blocks, until there are too many lines, or one line is too long."""
    feeds = returns = length = 0
    fields = dict.fromkeys(_FIELD_ENDS, 1)  # in the current line, under each delimiter
    for block in blocks:
        feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
        if max(feeds, returns) > MAX_ROWS + HEAD_ROWS:
            refuse_above(MAX_ROWS, max(feeds, returns), "The number of lines in the file, so far,")
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        if end >= 0:
            length, fields = 0, dict.fromkeys(fields, 1)
        rest = block[end + 1 :]
        refuse_above(
            _LONGEST_LINE, length := length + len(rest), "One line's size in bytes, so far,"
        )
        numerals = rest.translate(_DIGITS_AS_0)
        for mark in fields:
            fields[mark] += numerals.count(mark)
        refuse_above(MAX_FIELDS, max(fields.values()), "The number of fields in one line, so far,")
        yield block
