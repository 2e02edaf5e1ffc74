"""Writing files that are whole or absent, and values that any JSON reader accepts."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sbi_rui.core.errors import InputError

__all__ = ["as_strict_json", "replacing"]


def as_strict_json(values: Any) -> Any:
    """Plain lists, dicts and numbers, with None for NaN and ±∞."""
    return json.loads(json.dumps(values), parse_constant=lambda _: None)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all, whenever the process dies."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
