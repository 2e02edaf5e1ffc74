"""Keeping other commands out of the folders that this one writes to."""

import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from sbi_rui.cli.outputs import LOCK

__all__ = ["LOCKS", "SWEPT", "claim"]

LOCKS = ExitStack()  # held until the command ends
SWEPT: list[Path] = []  # a sweep's folders. Hydra has no call for its end, if a job fails.
_CLAIMED: list[Path] = []


def claim(folder: Path) -> None:
    if (folder := folder.resolve()) in _CLAIMED:
        return
    with suppress(OSError, NotImplementedError):  # some cluster file systems have no locks
        try:
            LOCKS.enter_context(FileLock(folder / LOCK, timeout=0))
        except Timeout:  # Hydra would reduce any other error to a warning
            sys.exit(f"Error: Another command is writing to {folder}. Name another folder.")
    _CLAIMED.append(folder)
    LOCKS.callback(_CLAIMED.remove, folder)
