"""Keeping other commands out of the folders that this one writes to."""

import sys
from contextlib import ExitStack
from pathlib import Path

from sbi_rui.cli.outputs import LOCK
from sbi_rui.core.files import locked

__all__ = ["LOCKS", "SWEPT", "claim"]

LOCKS = ExitStack()  # held until the command ends
# A sweep's folders, and whether our sweeper planned it. Hydra has no call for a failed sweep's end.
SWEPT: dict[Path, bool] = {}
_CLAIMED: list[Path] = []


def claim(folder: Path) -> None:
    if (folder := folder.resolve()) in _CLAIMED:
        return
    try:
        LOCKS.enter_context(locked(folder / LOCK, wait=False))
    except TimeoutError:  # Hydra would reduce any other error to a warning
        sys.exit(f"Error: Another command is writing to {folder}. Name another folder.")
    _CLAIMED.append(folder)
    LOCKS.callback(_CLAIMED.remove, folder)
