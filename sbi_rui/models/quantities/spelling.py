"""Quantities as people type them."""

import re

from sbi_rui.core.errors import InputError

__all__ = ["counts_in", "level_in"]

_MOST_VALUES = 100_000  # in a run such as "P(10 to 20)"


def counts_in(text: str) -> list[int] | None:
    """The counts of "P(0)", "P(1, 2)" or "P(10 to 20)". None for any other name."""
    if not (match := re.fullmatch(r"(?:p|probability)\((.*)\)", text.strip(), re.IGNORECASE)):
        return None
    counts: list[int] = []
    for part in match[1].split(","):
        run = re.fullmatch(r"\s*(\d{1,15})(?:\s+to\s+(\d{1,15}))?\s*", part)
        if not run or not 0 <= int(run[2] or run[1]) - int(run[1]) < _MOST_VALUES:
            raise InputError(f"Cannot read {text!r}. Write P(0), P(1, 2) or P(10 to 20).")
        counts += range(int(run[1]), int(run[2] or run[1]) + 1)
    return counts


def level_in(text: str) -> float | None:
    """The level of "quantile(0.9)". None for any other name."""
    if not (match := re.fullmatch(r"quantile\((.*)\)", text.strip(), re.IGNORECASE)):
        return None
    try:
        return float(match[1])
    except ValueError:
        raise InputError(f"Cannot read {text!r}. Write, for example, quantile(0.9).") from None
