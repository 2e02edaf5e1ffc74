"""Writing files whole and one writer at a time, with values that any JSON reader accepts."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from sbi_rui.core.errors import InputError

__all__ = ["as_strict_json", "locked", "replacing"]


def as_strict_json(values: Any) -> Any:
    """Plain lists, dicts and numbers, with None for NaN and ±∞."""
    return json.loads(json.dumps(values), parse_constant=lambda _: None)


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold the lock at `path`. If another process has it, `wait`, or raise `TimeoutError`.

    Some cluster file systems have no locks, and there the work goes on without one.
    """
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path, timeout=-1 if wait else 0))
        except Timeout:
            raise
        except (OSError, NotImplementedError):
            pass
        yield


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
