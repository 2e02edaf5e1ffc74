"""The one rule for when two descents have found the same minimum.

A point repeats a better one if their rows' losses agree and no ridge parts them. A ridge between
two labellings of a mixture does not count. A point that has not converged may still be on its way,
so it needs only that there is no ridge.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.fitting.multistart import NEGLIGIBLE, Solution

__all__ = ["distinct", "nearest_first"]

_LOW_RIDGE = 0.25  # in log likelihood. A point on its way passes over one that is lower.
_BETWEEN = np.array([0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9])  # shares of the way to the better point
_NUMBERS = 2**21  # of the rows' losses, that are held at once


def distinct(
    ranked: Solution,
    kinds: Array,
    losses: Callable[[Array], Array],
    counts: Array,
    has_labels: bool = False,
    most: int | None = None,
) -> Array:
    """The places of the points that repeat no earlier one of their kind.

    The `losses` are by row, and they and the values are on the scale of a log likelihood.
    """
    points, values = ranked.points, ranked.values
    size = max(1, _NUMBERS // len(counts))

    def ridges(start: Array, stop: Array) -> Array:
        between = start[:, None] + _BETWEEN[:, None] * (stop - start[:, None])
        totals = in_chunks(lambda x: losses(x) @ counts, between.reshape(-1, len(stop)), size)
        return totals.reshape(len(start), -1).max(axis=1)

    def gaps(these: Array, that: Array) -> Array:
        by_row = losses(that[None])
        return in_chunks(lambda x: (losses(x) - by_row) ** 2 @ counts, these, size)

    kept, left = list[int](), np.arange(len(points))
    while len(left) and len(kept) != most:
        kept.append(better := left[0])
        left = left[1:]
        is_alike = kinds[left] == kinds[better]
        agrees = is_alike & (abs(values[left] - values[better]) <= NEGLIGIBLE)
        if agrees.any():
            agrees[agrees] = gaps(points[left[agrees]], points[better]) < 2 * NEGLIGIBLE
        is_same = agrees & has_labels
        if (asked := (agrees | (is_alike & ~ranked.converged[left])) & ~is_same).any():
            rises = ridges(points[left[asked]], points[better]) - values[left[asked]]
            is_same[asked] = rises < np.where(ranked.converged[left[asked]], NEGLIGIBLE, _LOW_RIDGE)
        left = left[~is_same]
    return np.array(kept, int)


def nearest_first(values: Array, distances: Array) -> Array:
    """An order by value. Fits that tie for the best, as mirror images do, go by their distances."""
    return np.lexsort([distances, np.where(values < values.min() + NEGLIGIBLE, -np.inf, values)])
