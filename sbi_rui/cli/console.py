"""What the commands print."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

__all__ = ["say", "say_written"]


def say(text: str) -> None:
    """A reader that stops early, as `head` does, must not cost the results."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_written(names: Sequence[str], folder: Path) -> None:
    if len(names) > 1:
        say(f"Wrote {', '.join(names[:-1])} and {names[-1]} to {folder}")
    elif names:
        say(f"Wrote {names[0]} to {folder}")
