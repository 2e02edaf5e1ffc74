"""Evaluating a function on many rows in little memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["in_chunks"]


def in_chunks(function: Callable[[Array], Any], rows: Array, size: int, axis: int = 0) -> Array:
    """The function's results for `size` rows at a time, joined along their `axis`.

    Each result is copied out and let go. If kept, the small results would pin the heap between the
    large freed blocks, and a million θ would take gigabytes.
    """
    if len(rows) <= size:
        return np.asarray(function(rows), dtype=np.float64) if len(rows) else np.empty(0)
    for start in range(0, len(rows), size):
        chunk = np.asarray(function(rows[start : start + size]))
        if not start:
            joined = np.empty((*chunk.shape[:axis], len(rows), *chunk.shape[axis + 1 :]))
        joined.swapaxes(0, axis)[start : start + size] = chunk.swapaxes(0, axis)
    return joined
