"""Quantities as people type them."""

import math
import re
from contextlib import suppress

from sbi_rui.core.errors import InputError

__all__ = ["OF_A_NUMBER", "counts_in", "number_in"]

OF_A_NUMBER = {"quantile": 0.9, "weight_below": 3, "mean_given": 2}  # each with an example
_MOST_VALUES = 100_000  # in a run such as "P(10 to 20)"


def counts_in(text: str) -> list[int] | None:
    """The counts of "P(0)", "P(1, 2)" or "P(10 to 20)". None for any other name."""
    if not (match := re.fullmatch(r"(?:p|probability)\(([^()]*)\)", text.strip(), re.IGNORECASE)):
        return None
    counts: list[int] = []
    for part in match[1].split(","):
        run = re.fullmatch(r"\s*(\d{1,15})(?:\s+to\s+(\d{1,15}))?\s*", part)
        if not run or not 0 <= int(run[2] or run[1]) - int(run[1]) < _MOST_VALUES:
            raise InputError(f"Cannot read {text!r}. Write P(0), P(1, 2) or P(10 to 20).")
        counts += range(int(run[1]), int(run[2] or run[1]) + 1)
    return counts


def number_in(text: str) -> tuple[str, float] | None:
    """The name and the number of "quantile(0.9)" and its like. None for any other name."""
    pattern = rf"({'|'.join(OF_A_NUMBER)})\(([^()]*)\)"
    if not (match := re.fullmatch(pattern, text.strip(), re.IGNORECASE)):
        return None
    name = match[1].lower()
    with suppress(ValueError):
        if math.isfinite(number := float(match[2])):
            return name, number
    raise InputError(f"Cannot read {text!r}. Write, for example, {name}({OF_A_NUMBER[name]}).")
