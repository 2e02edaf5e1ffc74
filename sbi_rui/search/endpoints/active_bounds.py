"""Which of the user's bounds decide an end: in an optimiser's words, which of them are active.

A bound is active if the end's witness lies on it, and cannot leave it for free. The test is not
defined beyond the bound, so the witness is moved inward instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.endpoints.search import Search

__all__ = ["ActiveBound", "active_bounds"]

# A witness is on a bound within so much of the members' range, and of the bound's own size. More
# would also name bounds that an end merely comes near.
_TOUCHING, _OF_THE_BOUND = 2e-3, 0.05
_INWARD = 0.05  # of the members' range: the move that must cost nothing
_NOTHING = 1e-6  # in score, and as a share of the interval's width


class ActiveBound(NamedTuple):
    end: str  # "lower" or "upper"
    parameter: str
    value: float


def active_bounds(
    search: Search,
    members: Array,
    function: Callable[[Array], Array],
    end: str,
    witness: Array,
    width: float,
) -> list[ActiveBound]:
    """`width` is that of the function's interval."""
    space, windows = search.test.space, search.context.windows
    active: list[ActiveBound] = []
    if not len(windows.in_continuous_cells(witness[None])):
        return active
    cell = windows.of(witness)
    sign = 1 if end == "lower" else -1
    for name, natural in search.context.hints.given_bounds.items():
        j = space.index(name)
        span = np.ptp(members[:, j]) or cell.upper[j] - cell.lower[j]
        for bound, limit, inward in zip(
            (cell.floor[j], cell.ceiling[j]), natural, (1, -1), strict=True
        ):
            near = min(_TOUCHING * span, _OF_THE_BOUND * abs(bound) or np.inf)
            if not span or inward * (bound - limit) <= 0 or abs(witness[j] - bound) > near:
                continue
            pair = np.array([witness, witness])
            pair[1, j] = np.clip(bound + inward * _INWARD * span, cell.floor[j], cell.ceiling[j])
            is_free = search.excess(pair[1:])[0] <= _NOTHING
            if not is_free or sign * np.diff(function(pair))[0] > _NOTHING * width:
                active.append(ActiveBound(end, name, float(bound)))
    return active
