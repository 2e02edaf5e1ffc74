"""What the package raises and warns with."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["InputError", "ReliabilityWarning", "RowError", "collecting", "unknown_name", "warn"]


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""


class RowError(InputError):
    """Bad input in one row. A caller that read a file can restate it with the file's line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem

    def __str__(self) -> str:
        return f"The data's row {self.row} (counting from 0) {self.problem}"


class ReliabilityWarning(UserWarning):
    """A result may be less trustworthy than its guarantee suggests."""


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Keep this thread's diagnostics in a list, instead of warning of them."""
    token = _COLLECTED.set(diagnostics := list[str]())
    try:
        yield diagnostics
    finally:
        _COLLECTED.reset(token)


def warn(text: str) -> None:
    """A `ReliabilityWarning` that points at the first caller outside the package."""
    if (diagnostics := _COLLECTED.get()) is not None:
        diagnostics.append(text)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sbi_rui.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ReliabilityWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    near = difflib.get_close_matches(str(name), choices, n=1)
    guess = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(choices[:30]) + (", …" if len(choices) > 30 else "")
    return InputError(f"Unknown {kind} {name!r}.{guess} Choose from: {listed}.")
