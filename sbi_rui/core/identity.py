"""Text by which a later run knows that a checkpoint or a cached file is its own."""

import hashlib
import re

__all__ = ["key_of", "lasting_repr"]


def lasting_repr(value: object) -> str:
    """Without memory addresses, which differ from run to run."""
    return re.sub(r" at 0x\w+", "", repr(value))


def key_of(text: str) -> str:
    """Short enough for a file's name."""
    return hashlib.sha256(text.encode()).hexdigest()[:20]
