"""The values that one function of θ takes over the set, as separate pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.sets.extremes import Extremes, Objective

__all__ = ["Projection", "find_gaps", "project"]

_SMALLEST_GAP = 1e-3  # of the whole range; a smaller gap is filled, which errs outward
_UNUSUAL = 15  # a gap is tried only if it is this many times the spacing beside it
_GAPS_TRIED = 40
_GAPS_SEARCHED = 12


@dataclass(frozen=True)
class Projection:
    """Empty, with NaN ends, if no member was found.

    Attributes:
        pieces: Disjoint (lower, upper) pairs, in increasing order.
        witnesses: Exact members, (2 × pieces, P), that attain the ends in the same order.
        at_edge: Whether an end stops at a bound of the search, rather than at the test's boundary.
    """

    pieces: list[tuple[float, float]]
    witnesses: Array
    at_edge: bool

    @property
    def lower(self) -> float:
        return self.pieces[0][0] if self.pieces else math.nan

    @property
    def upper(self) -> float:
        return self.pieces[-1][1] if self.pieces else math.nan

    def __str__(self) -> str:
        digits = 4
        if self.upper > self.lower and math.isfinite(size := max(-self.lower, self.upper)):
            digits = max(4, 3 + math.ceil(math.log10(size / (self.upper - self.lower))))
        ends = [(f"{a:.{digits}g}", f"{b:.{digits}g}") for a, b in self.pieces]
        shown = [f"{{{a}}}" if a == b else f"[{a}, {b}]" for a, b in ends]
        return " ∪ ".join(shown) or "none found"


def project(
    search: Extremes,
    function: Objective,
    bounds: tuple[float, float] = (-math.inf, math.inf),
    cuts: Sequence[float] = (),
) -> Projection:
    """For a search that was stretched along the function. `cuts` come from `find_gaps`."""
    if not len(search.members):
        return Projection([], search.members, False)

    values = function(search.members)
    order = values.argsort(kind="stable")
    breaks = np.setdiff1d(np.searchsorted(values[order], cuts), [0, len(order)])
    ends = order[np.sort(np.r_[0, breaks - 1, breaks, len(order) - 1]).astype(int)]
    lower, upper = values[ends[[0, -1]]]
    if math.isfinite(bounds[0]):
        slack = 1e-6 * (upper - lower) + 1e-12 * (bounds[1] - bounds[0])
        at_edge = lower <= bounds[0] + slack or upper >= bounds[1] - slack
    else:
        at_edge = search.exact.test.space.at_window_edge(search.members[ends], sliver=0).any()
    pairs = [(float(a), float(b)) for a, b in values[ends].reshape(-1, 2)]
    return Projection(pairs, search.members[ends], bool(at_edge))


def find_gaps(search: Extremes, function: Objective) -> list[float]:
    """A value inside each gap that neither a straight path nor an optimiser could close."""
    cuts: list[float] = []
    closed: list[tuple[float, float]] = []
    searches = 0
    for _ in range(_GAPS_TRIED if len(search.members) else 0):
        values = function(search.members).clip(-1e300, 1e300)
        order = values.argsort(kind="stable")
        left, right = values[order[:-1]], values[order[1:]]
        width = right - left
        width[width < _UNUSUAL * _usual_spacing(width)] = 0
        for low, high in closed:
            width[(left >= low) & (right <= high)] = 0
        for cut in cuts:
            width[(left < cut) & (cut < right)] = 0
        if not len(width) or width.max() <= _SMALLEST_GAP * np.ptp(values):
            break
        k = width.argmax()
        low, high, middle = left[k], right[k], (left[k] + right[k]) / 2
        if _joined(search, function, *search.members[order[k : k + 2]]):
            closed.append((low, high))
            continue
        if (searches := searches + 1) > _GAPS_SEARCHED:
            break
        search.lowest(lambda theta: -function(theta), floor=-middle)
        search.lowest(function, floor=middle)
        values = function(search.members)
        below, above = (
            middle - values[values <= middle].max(),
            values[values >= middle].min() - middle,
        )
        reached = np.array([below, above]) < 1e-3 * (high - low)
        if reached.all():
            closed.append((low, high))
        elif not reached.any():
            cuts.append(middle)
    return cuts


def _usual_spacing(width: Array) -> Array:
    """The mean spacing on each gap's denser side; 0 near the ends, where there is no telling."""
    means = np.convolve(np.pad(width, 11), np.ones(10) / 10, "valid")
    usual = np.minimum(means[1 : len(width) + 1], means[12 : len(width) + 12])
    usual[:10] = usual[-10:] = 0
    return usual


def _joined(search: Extremes, function: Objective, first: Array, second: Array) -> bool:
    """Whether the line between two members stays in the set, with no jump in the function."""
    path = np.linspace(first, second, 34)
    if not search.exact.test.space.holds(path[1:-1]).all():
        return False
    rises = abs(np.diff(function(path)))
    gradual = rises.max() < 0.9 * rises.sum()
    return bool(gradual and search.exact(path[1:-1]).max() <= search.boundary)
